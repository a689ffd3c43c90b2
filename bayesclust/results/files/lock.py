"""Encryption whose key is the model's data, so that only someone who already has every row can undo it.

The key is the model's fingerprint, a SHA-256 of its rows and options that a locked file does not hold. The scheme is
a synthetic-IV one, from the standard library's primitives:

    tag = HMAC-SHA-256(key, content),  locked = tag, content XOR SHAKE-256(key, tag).

The tag gives two results of one model different keystreams, and detects a wrong key.
"""

import hashlib
import hmac

import numpy as np

_TAG_SIZE = hashlib.sha256().digest_size


def lock(content: bytes, fingerprint: str) -> bytes:
    """Return `content` encrypted."""
    tag = _tag(content, fingerprint)
    return tag + _with_stream(content, fingerprint, tag)


def unlock(locked: bytes, fingerprint: str) -> bytes | None:
    """Return what was locked, or None if it was locked with another fingerprint."""
    tag = locked[:_TAG_SIZE]
    content = _with_stream(locked[_TAG_SIZE:], fingerprint, tag)
    return content if hmac.compare_digest(tag, _tag(content, fingerprint)) else None


def secret_order(count: int, fingerprint: str) -> list[int]:
    """Return a permutation of ``range(count)`` that cannot be reproduced without the fingerprint."""
    key = _key("order", fingerprint)
    return sorted(range(count), key=lambda place: hmac.digest(key, str(place).encode(), "sha256"))


def _key(purpose: str, fingerprint: str) -> bytes:
    return hmac.digest(fingerprint.encode(), f"bayesclust {purpose}".encode(), "sha256")


def _tag(content: bytes, fingerprint: str) -> bytes:
    return hmac.digest(_key("tag", fingerprint), content, "sha256")


def _with_stream(content: bytes, fingerprint: str, tag: bytes) -> bytes:
    stream = hashlib.shake_256(_key("stream", fingerprint) + tag).digest(len(content))
    return (np.frombuffer(content, np.uint8) ^ np.frombuffer(stream, np.uint8)).tobytes()
