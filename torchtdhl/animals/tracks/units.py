"""Units of time and length, as files spell them."""

from torchtdhl.errors import InputError

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
_TIME_SPELLINGS = {
    "s": "sec secs second seconds",
    "ms": "msec msecs millis millisecond milliseconds",
    "us": "µs μs usec micros microsecond microseconds",
    "ns": "nanosecond nanoseconds",
    "min": "mins minute minutes",
    "h": "hour hours",
    "frames": "frame",
}
TIME_UNITS = {
    spelling: unit for unit, more in _TIME_SPELLINGS.items() for spelling in (unit, *more.split())
}
METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "in": 0.0254, "inch": 0.0254, "inches": 0.0254} | {
    prefix + metre: size
    for prefix, size in (("", 1.0), ("centi", 0.01), ("milli", 0.001))
    for metre in ("meter", "meters", "metre", "metres")
}
PIXELS = ("px", "pix", "pixel", "pixels")


def need_scale(given: object) -> None:
    if given is None:
        raise InputError("its positions are in pixels. Give the metres per pixel, with --scale.")
