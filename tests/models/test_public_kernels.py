"""The public kernels on everything that the package hands out: the right answer, or the remedy."""

import copy
import pickle
from functools import partial

import jax
import numpy as np
import optax
import pytest

import nelc_jax as nelc
from nelc_jax import kernels
from tests.reference import Enumerated, categorical_params, random_params, stack, with_holes

pytestmark = pytest.mark.filterwarnings("ignore::nelc_jax.NelcWarning")
KEY, SIZES = jax.random.key(0), (3, 2, 4)
BITS, MIXED = random_params(0, 4, 2), categorical_params(0, SIZES, 2)
STATES = np.float32(Enumerated(BITS).z)


def holed(params):
    rows = with_holes(Enumerated(params).draw(200))
    return nelc.load_data(rows, categorical=params.categories is not None), rows


def log_probs(params, batch):
    terms = kernels.decoder_log_probs(params, STATES, batch.x, batch.seen)
    return np.log(np.exp(terms) @ Enumerated(params).law)


@pytest.mark.parametrize("given", ["dataset", "categories", "bytes", "floats", "traced"])
def test_a_batch_sums_over_missing_entries(given):
    params = MIXED if given == "categories" else BITS
    data, rows = holed(params)
    draw = partial(kernels.draw_batch, KEY, capacity=50)
    source = {"bytes": data.bits, "floats": np.float32(rows), "traced": data.bits}.get(given, data)
    batch = (jax.jit(draw) if given == "traced" else draw)(source)
    picked = np.asarray(jax.random.randint(KEY, (50,), 0, 200))
    wanted = Enumerated(params).log_probs(rows[picked])
    np.testing.assert_allclose(log_probs(params, batch), wanted, atol=1e-5)


def test_a_traced_table_of_bits_trains_an_rbm():
    table, rbm = Enumerated(BITS).draw(50), kernels.tie_weights(BITS)
    draw = partial(kernels.draw_batch, KEY, capacity=8)
    plain, traced = draw(table), jax.jit(draw)(table)
    np.testing.assert_equal(tuple(map(np.asarray, traced[:2])), tuple(map(np.asarray, plain[:2])))
    one, other = (kernels.rbm_exact_rule(KEY, rbm, None, of)[1] for of in (plain, traced))
    np.testing.assert_allclose(one.gradient.w, other.gradient.w, atol=1e-6)


def test_rows_of_a_dataset_are_drawn_by_weight_and_give_its_means():
    data = nelc.load_data([[0, 1], [1, np.nan], [1, 0]], weights=[6, 2, 0])
    np.testing.assert_allclose(kernels.init_params(KEY, data, 2).center, [0.25, 1])
    share = kernels.draw_batch(KEY, data, 4000).x[:, 0].mean()
    assert abs(share - 0.25) < 4.5 * np.sqrt(0.25 * 0.75 / 4000)
    assert kernels.init_params(KEY, holed(MIXED)[0], 2).categories == SIZES


@pytest.mark.parametrize("params", [BITS, MIXED], ids=["bits", "categories"])
@pytest.mark.parametrize("hidden", [1, 255, np.nan])
def test_an_unseen_entry_does_not_count_whatever_it_holds(params, hidden):
    batch = kernels.draw_batch(KEY, holed(params)[0], 20)
    columns = np.repeat(range(3), (3, 1, 4)) if params is MIXED else np.arange(4)
    spoiled = batch._replace(x=np.where(batch.seen[:, columns], batch.x, np.float32(hidden)))
    np.testing.assert_array_equal(log_probs(params, spoiled), log_probs(params, batch))


def refusals():
    holes, codes, ensemble = holed(BITS)[0], Enumerated(MIXED).draw(9), stack([BITS, BITS])
    whole, incomplete = (kernels.draw_batch(KEY, of, 9) for of in (np.eye(4), holes))
    for rule in (kernels.cd_rule, kernels.pcd_rule, kernels.rbm_exact_rule):
        yield partial(rule, KEY, kernels.tie_weights(BITS), whole.x, incomplete), "RBM takes no"
    for rule in (kernels.two_step_rule, kernels.exact_rule, kernels.posterior_rule):
        yield partial(rule, KEY, ensemble, whole.x, whole), r"run\.member"
    yield partial(kernels.decoder_logits, ensemble, STATES), r"run\.member"
    yield partial(kernels.init_state, KEY, ensemble, optax.sgd(1)), r"run\.member"
    yield partial(kernels.draw_batch, KEY, codes, 9), "the Dataset"
    yield partial(kernels.init_params, KEY, holes.bits.mean(0), 2), "the Dataset"
    for params, rows, words in ((BITS, holes.bits, "missing"), (MIXED, codes, "unit for each")):
        yield partial(kernels.encoder_logits, params, rows), words
        yield partial(kernels.decoder_log_probs, params, STATES, rows), words
        yield partial(kernels.run_chain, KEY, params, rows.max(0), 3), words


def test_what_has_no_right_answer_is_refused_with_the_remedy():
    for call, words in refusals():
        with pytest.raises(nelc.NelcError, match=words):
            call()


def test_what_cannot_be_refused_when_traced_gives_nan():
    holes, codes = holed(BITS)[0].bits, Enumerated(MIXED).draw(9)
    logits = jax.jit(kernels.encoder_logits)(BITS, holes)
    np.testing.assert_array_equal(np.isnan(logits).all(1), holes.max(1) == 255)
    draw = jax.jit(partial(kernels.draw_batch, KEY, capacity=50))
    assert np.isnan(draw(codes).x).any()
    estimate = kernels.rbm_exact_rule(KEY, kernels.tie_weights(BITS), None, draw(holes))[1]
    assert np.isnan(estimate.gradient.w).all()


def test_categories_survive_every_way_to_rebuild_a_named_tuple():
    rebuilt = (
        MIXED._make(MIXED),
        type(MIXED)(*MIXED),
        type(MIXED)(**MIXED._asdict()),
        copy.deepcopy(MIXED),
        pickle.loads(pickle.dumps(MIXED)),
        jax.tree.map_with_path(lambda _, leaf: leaf, MIXED),
        kernels.tie_weights(stack([MIXED, MIXED])),
    )
    assert all(params.categories == SIZES for params in rebuilt)
    np.testing.assert_array_equal(rebuilt[-1].w_bar[1], MIXED.w.T)


@pytest.mark.parametrize("rule", [kernels.cd_rule, kernels.pcd_rule])
def test_an_rbm_trains_while_nans_are_hunted(rule):
    optimizer, batch = optax.sgd(0.1), kernels.draw_batch(KEY, np.eye(4), 4)
    state = kernels.init_state(KEY, jax.device_put(kernels.tie_weights(BITS)), optimizer)
    step = partial(kernels.train_step, KEY, state, batch, rule, optimizer, tied=True)
    assert np.isnan(step()[1])
    with jax.debug_nans():
        assert step()[1] == jax.jit(step)()[1] == -np.inf


def test_a_call_outside_jit_is_one_program_compiled_once(caplog):
    params, rows = random_params(0, 7, 2), np.ones((3, 7), "f4")
    arguments = jax.random.key(0), params, rows, kernels.Batch(rows, rows[:, 0] / 3)
    with jax.log_compiles():
        results = [kernels.two_step_rule(*arguments, steps=5) for _ in range(2)]
    assert caplog.text.count("Finished XLA compilation") == 1
    plain = jax.jit(partial(kernels.two_step_rule, steps=5))(*arguments)
    np.testing.assert_allclose(results[1][1].gradient.w, plain[1].gradient.w, atol=1e-6)
