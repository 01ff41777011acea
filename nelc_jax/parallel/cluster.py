"""Several processes training one ensemble under `jax.distributed`.

Members are independent, so processes share no computation. They only pass arrays through the
coordinator's key-value store, which needs no further sockets. The store has no authentication, so
the training rows never pass through it.
"""

import io
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from typing import Any

import numpy as np

from nelc_jax.errors import NelcError

Message = dict[str, np.ndarray]
_BEAT_SECONDS = 0.5
# A timeout covers one piece and not a whole message, and signs of life pass between the pieces.
_PIECE_BYTES = 2**18
# A process's status is a count that rises while it lives, and at the end one of these.
_LEFT = b"left"
_FAILED = b"failed: "


class PeerLost(NelcError):
    """Another process never arrived, has failed, or has gone silent."""


class Dismissed(Exception):
    """The leader has left, and has said why on its own output."""


class Cluster:
    """This process among its peers. The default is a process on its own."""

    def __init__(self, index: int = 0, size: int = 1, client: Any = None, timeout: int = 0) -> None:
        self.index, self.size, self._client, self._timeout = index, size, client, timeout
        self._round, self._stopped = 0, threading.Event()
        # A process is out of reach, so an orderly exit would wait for it in vain.
        self.is_broken = False
        self._heart = threading.Thread(target=self._beat, daemon=True)
        if client is not None:
            self._heart.start()

    def _beat(self) -> None:
        """Show that this process lives, however long it computes."""
        for beat in count():
            self._set_status(b"%d" % beat)
            if self._stopped.wait(_BEAT_SECONDS):
                return

    def _set_status(self, status: bytes) -> None:
        # A lost coordinator is reported by whoever waits for a message.
        with suppress(RuntimeError):
            self._client.key_value_set_bytes(f"nelc/status-{self.index}", status, True)

    @property
    def leads(self) -> bool:
        return self.index == 0

    def share_of(self, members: int) -> np.ndarray:
        """This process's members. A process left without any repeats the last one."""
        each = -(-members // self.size)
        share = np.arange(self.index * each, min((self.index + 1) * each, members))
        return share if len(share) else np.array([members - 1])

    def gather(self, message: Message) -> Message:
        """On the leader, all processes' arrays joined along their first axis."""
        if self.size == 1:
            return message
        self._round += 1
        if not self.leads:
            self._send(0, message)
            return message
        parts = [message, *(self._receive(peer) for peer in range(1, self.size))]
        return {name: np.concatenate([part[name] for part in parts]) for name in message}

    def broadcast(self, message: Message) -> Message:
        """The leader's message, on every process."""
        self._round += 1
        if not self.leads:
            return self._receive(0)
        for peer in range(1, self.size):
            self._send(peer, message)
        return message

    def leave(self, failure: str | None = None) -> None:
        """Disconnect together with the others, who learn of it when they next wait for us."""
        if self._client is None or self._stopped.is_set():
            return
        import jax

        self._stopped.set()
        self._heart.join()
        self._set_status(_LEFT if failure is None else _FAILED + failure.encode(errors="replace"))
        # JAX aborts whoever waits long at its barrier, as for a slow save. So we wait here first.
        for peer in range(self.size):
            for _ in self._while_alive(peer):
                time.sleep(_BEAT_SECONDS / 10)
        jax.distributed.shutdown()

    def _lost(self, problem: str) -> PeerLost:
        self.is_broken = True
        self._stopped.set()
        return PeerLost(f"{problem} Use nelc resume to go on from the last checkpoint.")

    def _send(self, receiver: int, message: dict[str, Any]) -> None:
        buffer, key = io.BytesIO(), self._key(self.index, receiver)
        np.savez(buffer, **message)
        payload = buffer.getbuffer()
        starts = range(0, len(payload), _PIECE_BYTES)
        try:
            for piece, start in enumerate(starts):
                content = bytes(payload[start : start + _PIECE_BYTES])
                self._client.key_value_set_bytes(f"{key}/{piece}", content)
            self._client.key_value_set_bytes(f"{key}/pieces", b"%d" % len(starts))
        except RuntimeError as error:
            raise self._lost(f"Lost contact with the coordinator: {error}.") from None

    def _receive(self, sender: int) -> Message:
        key, buffer = self._key(sender, self.index), io.BytesIO()
        for piece in range(int(self._wait_for(f"{key}/pieces", sender))):
            if (content := self._get(f"{key}/{piece}", self._timeout)) is None:
                raise self._lost(f"The coordinator has been silent for {self._timeout} seconds.")
            buffer.write(content)
        self._client.key_value_delete(key)  # And all the keys below it.
        buffer.seek(0)
        return dict(np.load(buffer))

    def _status_of(self, peer: int) -> bytes | None:
        return self._get(f"nelc/status-{peer}", self._timeout)

    def _while_alive(self, peer: int) -> Iterator[float]:
        """Until the peer has left, yields the time that asking for its status took."""
        last_status, heard_at = None, time.monotonic()
        while True:
            asked_at, status = time.monotonic(), self._status_of(peer)
            if status is not None and not status.isdigit():
                return
            if status not in (None, last_status):
                last_status, heard_at = status, time.monotonic()
            elif time.monotonic() - heard_at > self._timeout:
                raise self._lost(f"Process {peer} has been silent for {self._timeout} seconds.")
            yield time.monotonic() - asked_at

    def _wait_for(self, key: str, sender: int) -> bytes:
        """A short value, for as long as its sender shows signs of life."""
        patience = 2 * _BEAT_SECONDS
        for delay in self._while_alive(sender):
            # On a slow link, leave time for the answer to travel.
            patience = 2 * max(_BEAT_SECONDS, delay)
            if (value := self._get(key, patience)) is not None:
                return value
        if (value := self._get(key, patience)) is not None:
            return value  # It was sent just before its sender left.
        if sender == 0:
            raise Dismissed
        cause = (self._status_of(sender) or b"").removeprefix(_FAILED).decode()
        raise PeerLost(f"Process {sender} failed ({cause}). The last checkpoint stands.")

    def _get(self, key: str, seconds: float) -> bytes | None:
        try:
            return self._client.blocking_key_value_get_bytes(key, round(1000 * seconds))
        except RuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                raise self._lost(f"Lost contact with the coordinator: {error}.") from None
            return None

    def _key(self, sender: int, receiver: int) -> str:
        return f"nelc/{self._round}-{sender}-{receiver}"
