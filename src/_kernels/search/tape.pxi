# A short straight-line function of a few numbers, with its derivatives in both directions.
#
# markovgls._state.tape records it. It runs on a block of sets at a time, so that reading an
# instruction costs little. Register 0 is zero, and the inputs begin at register 3.

cdef enum:
    BLOCK = 8  # sets
    FIRST_INPUT = 3

cdef enum Operation:  # numbered as markovgls._state.program.Code
    LITERAL = 1  # literals[a]
    FUSED = 2  # a b + c
    QUOTIENT = 3  # a / b
    EXP = 14
    ROOT = 15
    GUARD = 16  # a where b is positive, and NaN elsewhere
    LOG = 17
    LOG1P = 18
    EXPM1 = 19
    ARCTAN = 20

cdef struct Instruction:
    int32_t operation
    int32_t out
    int32_t a
    int32_t b
    int32_t c
    int32_t unused

ctypedef double[BLOCK] Register


cdef inline void add_product(const double* a, const double* b, const double* c,
                             double* out) noexcept nogil:
    cdef Register total
    cdef idx i
    for i in range(BLOCK):
        total[i] = a[i] * b[i] + c[i]
    memcpy(out, total, sizeof(Register))


cdef inline double unary(int32_t operation, double a) noexcept nogil:
    if operation == EXP:
        return exp(a)
    if operation == ROOT:
        return sqrt(a)
    if operation == LOG:
        return log(a)
    if operation == LOG1P:
        return log1p(a)
    return expm1(a) if operation == EXPM1 else atan(a)


cdef inline double unary_slope(int32_t operation, double a, double out) noexcept nogil:
    if operation == EXP:
        return out
    if operation == ROOT:
        return 0.5 / out
    if operation == LOG:
        return 1 / a
    if operation == LOG1P:
        return 1 / (1 + a)
    return 1 + out if operation == EXPM1 else 1 / (1 + a * a)


cdef void run_step(Instruction step, const double* literals, Register* r, idx used) noexcept nogil:
    cdef idx i
    cdef double a, b
    if step.operation == FUSED:
        add_product(r[step.a], r[step.b], r[step.c], r[step.out])
        return
    memset(r[step.out], 0, sizeof(Register))
    for i in range(used):
        if step.operation == LITERAL:
            r[step.out][i] = literals[step.a]
            continue
        a, b = r[step.a][i], r[step.b][i]
        if step.operation == QUOTIENT:
            r[step.out][i] = a / b
        elif step.operation == GUARD:
            r[step.out][i] = a if b > 0 else NAN
        else:
            r[step.out][i] = unary(step.operation, a)


cdef void find_slopes(Instruction step, const Register* r, idx used, double* in_a,
                      double* in_b) noexcept nogil:
    """Of an instruction that is neither FUSED nor a LITERAL."""
    cdef idx i
    cdef double out
    for i in range(BLOCK):
        in_a[i] = in_b[i] = 0
    for i in range(used):
        out = r[step.out][i]
        if step.operation == QUOTIENT:
            in_a[i] = 1 / r[step.b][i]
            in_b[i] = -out * in_a[i]
        elif step.operation == GUARD:
            in_a[i] = 1
        else:
            in_a[i] = unary_slope(step.operation, r[step.a][i], out)


@cython.auto_pickle(False)
@cython.final
cdef class Tape(Function):
    """A complex step passes through a call of it."""
    cdef const int32_t[:, ::1] code
    cdef const double[::1] literals
    cdef const int32_t[::1] outputs
    cdef idx registers
    cdef Register ones

    def __init__(self, code, literals, outputs, *, idx registers):
        self.code, self.literals, self.outputs = code, literals, outputs
        self.registers, self.width = registers, len(outputs)
        for i in range(<idx>BLOCK):
            self.ones[i] = 1

    cdef Register* allocate(self, Memory memory) except NULL:
        """The registers, and as many for derivatives."""
        return <Register*>memory.take(2 * self.registers * sizeof(Register))

    cdef idx run_block(self, Table inputs, idx first, Register* r) noexcept nogil:
        """Return the number of sets in the block."""
        cdef const Instruction* code = <const Instruction*>&self.code[0, 0]
        cdef idx used = min(<idx>BLOCK, inputs.count - first), i, j
        memset(r, 0, (FIRST_INPUT + inputs.width) * sizeof(Register))
        for i in range(used):
            for j in range(inputs.width):
                r[FIRST_INPUT + j][i] = row_of(inputs, first + i)[j]
        for j in range(self.code.shape[0]):
            run_step(code[j], &self.literals[0], r, used)
        return used

    cdef void write(self, const Register* r, idx first, idx used, Table out) noexcept nogil:
        cdef idx i, j
        for i in range(used):
            for j in range(self.outputs.shape[0]):
                row_of(out, first + i)[j] = r[self.outputs[j]][i]

    cdef void run(self, Table inputs, Table out) except *:
        cdef Memory memory = Memory()
        cdef Register* r = self.allocate(memory)
        cdef idx part, first
        for part in range(parts_of(inputs.count, BLOCK)):
            first = part * BLOCK
            self.write(r, first, self.run_block(inputs, first, r), out)

    cdef void push_forward(self, Table inputs, Table changes, Table out) except *:
        """The changes of the outputs, to first order."""
        cdef Memory memory = Memory()
        cdef Register* r = self.allocate(memory)
        cdef Register* d = r + self.registers
        cdef Register in_a, in_b
        cdef Instruction step
        cdef idx part, first, used, i, j
        for part in range(parts_of(inputs.count, BLOCK)):
            first = part * BLOCK
            used = self.run_block(inputs, first, r)
            memset(d, 0, self.registers * sizeof(Register))
            for i in range(used):
                for j in range(inputs.width):
                    d[FIRST_INPUT + j][i] = row_of(changes, first + i)[j]
            for j in range(self.code.shape[0]):
                step = (<const Instruction*>&self.code[0, 0])[j]
                if step.operation == FUSED:
                    add_product(d[step.a], r[step.b], d[step.c], d[step.out])
                    add_product(d[step.b], r[step.a], d[step.out], d[step.out])
                elif step.operation != LITERAL:
                    find_slopes(step, r, used, in_a, in_b)
                    add_product(d[step.a], in_a, d[0], d[step.out])
                    add_product(d[step.b], in_b, d[step.out], d[step.out])
            self.write(d, first, used, out)

    cdef void pull_back(self, Table inputs, Table gradient, Table out) except *:
        cdef Memory memory = Memory()
        cdef Register* r = self.allocate(memory)
        cdef Register* d = r + self.registers
        cdef Register in_a, in_b
        cdef Instruction step
        cdef idx part, first, used, i, j
        for part in range(parts_of(inputs.count, BLOCK)):
            first = part * BLOCK
            used = self.run_block(inputs, first, r)
            memset(d, 0, self.registers * sizeof(Register))
            for i in range(used):
                for j in range(self.outputs.shape[0]):
                    d[self.outputs[j]][i] += row_of(gradient, first + i)[j]
            for j in range(self.code.shape[0] - 1, -1, -1):
                step = (<const Instruction*>&self.code[0, 0])[j]
                if step.operation == FUSED:
                    add_product(d[step.out], r[step.b], d[step.a], d[step.a])
                    add_product(d[step.out], r[step.a], d[step.b], d[step.b])
                    add_product(d[step.out], self.ones, d[step.c], d[step.c])
                elif step.operation != LITERAL:
                    find_slopes(step, r, used, in_a, in_b)
                    add_product(d[step.out], in_a, d[step.a], d[step.a])
                    add_product(d[step.out], in_b, d[step.b], d[step.b])
            for i in range(used):
                for j in range(inputs.width):
                    row_of(out, first + i)[j] += d[FIRST_INPUT + j][i]

    def __call__(self, inputs):
        if inputs.dtype.kind != "c":
            return Function.__call__(self, inputs)
        real, imaginary = c_ordered(inputs.real), c_ordered(inputs.imag)
        out, changes = Function.__call__(self, real).astype(complex), empty((len(real), self.width))
        self.push_forward(table_of(real), table_of(imaginary), table_of(changes))
        out.imag = changes
        return out
