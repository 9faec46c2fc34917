"""JSON bodies, as typed Rust services read and write them."""

import json

from ._errors import WrongType

_ENCODER = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":"))
# Postcard writes the number 49 as the byte that JSON would read as 1.
_POSTCARD_SCALARS = frozenset(
    [f"{sign}{size}" for sign in "ui" for size in (8, 16, 32, 64, 128, "size")]
    + ["f32", "f64", "bool", "char", "String", "()"]
)


def encode(value: object) -> bytes:
    return _ENCODER.encode(value).encode()


def decode(body: bytes, label: str) -> object:
    if label in _POSTCARD_SCALARS:
        raise WrongType(f"expected a body of JSON, and got a {label} in postcard")
    try:
        return json.loads(body.decode())
    except (ValueError, RecursionError) as cause:
        what = f"a body of type {label!r}" if label else "the body"
        raise WrongType(f"cannot read {what} as JSON: {cause}") from cause
