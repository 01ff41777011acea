"""Several processes training one ensemble under `jax.distributed`.

Members are independent, so processes share no computation. They only pass arrays through the
coordinator's key-value store, which needs no further sockets and no shared file system.
"""

import io
import threading
import time
from itertools import count
from typing import Any

import numpy as np

from nelc_jax.errors import NelcError

Message = dict[str, np.ndarray]
_POLL_MILLISECONDS = 1000
_DISMISSED = "nelc/dismissed"


class PeerLost(NelcError):
    """Another process never arrived, or has gone silent."""


class Dismissed(Exception):
    """The leader has left, and has said why on its own output."""


class Cluster:
    """This process among its peers. The default is a process on its own."""

    def __init__(self, index: int = 0, size: int = 1, client: Any = None, timeout: int = 0) -> None:
        self.index, self.size, self._client, self._timeout = index, size, client, timeout
        self._round, self._left = 0, threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        if client is not None:
            self._heart.start()

    def _beat(self) -> None:
        """Show that this process lives, however long it computes."""
        for beat in count():
            self._client.key_value_set_bytes(f"nelc/beat-{self.index}", b"%d" % beat, True)
            if self._left.wait(_POLL_MILLISECONDS / 2000):
                return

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
            self._send(self.index, 0, message)
            return message
        parts = [message, *(self._receive(peer, 0) for peer in range(1, self.size))]
        return {name: np.concatenate([part[name] for part in parts]) for name in message}

    def broadcast(self, message: Message) -> Message:
        """The leader's message, on every process."""
        self._round += 1
        if not self.leads:
            return self._receive(0, self.index)
        for peer in range(1, self.size):
            self._send(0, peer, message)
        return message

    def leave(self) -> None:
        """Disconnect. The leader also dismisses any process that still waits for it."""
        if self._client is None or self._left.is_set():
            return
        import jax

        self._left.set()
        self._heart.join()
        if self.leads:
            self._client.key_value_set_bytes(_DISMISSED, b"yes")
        jax.distributed.shutdown()

    def _send(self, sender: int, receiver: int, message: Message) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **message)
        self._client.key_value_set_bytes(self._key(sender, receiver), buffer.getvalue())

    def _receive(self, sender: int, receiver: int) -> Message:
        key = self._key(sender, receiver)
        last_beat, heard_at = None, time.monotonic()
        while (payload := self._poll(key, _POLL_MILLISECONDS)) is None:
            if self._poll(_DISMISSED, 50) and not self._poll(key, 50):
                raise Dismissed
            if (beat := self._poll(f"nelc/beat-{sender}", 50)) != last_beat:
                last_beat, heard_at = beat, time.monotonic()
            elif time.monotonic() - heard_at > self._timeout:
                self._left.set()
                raise PeerLost(
                    f"Process {sender} has been silent for {self._timeout} seconds. "
                    "Use nelc resume to go on from the last checkpoint."
                )
        self._client.key_value_delete(key)
        return dict(np.load(io.BytesIO(payload)))

    def _poll(self, key: str, milliseconds: int) -> bytes | None:
        try:
            return self._client.blocking_key_value_get_bytes(key, milliseconds)
        except RuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                self._left.set()
                raise PeerLost(f"Lost contact with the coordinator: {error}") from None
            return None

    def _key(self, sender: int, receiver: int) -> str:
        return f"nelc/{self._round}-{sender}-{receiver}"
