"""The lane kernels for processors with AVX-512: eight lanes."""

include "lanes.pxi"
