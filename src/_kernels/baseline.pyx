"""The lane kernels for any x86-64 or arm64 processor: two lanes."""

include "lanes.pxi"
