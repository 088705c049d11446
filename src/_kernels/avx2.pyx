"""The lane kernels for processors with AVX2 and FMA: four lanes."""

include "lanes.pxi"
