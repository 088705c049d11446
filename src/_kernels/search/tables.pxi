# Tables of numbers for the steps of a search, which cannot afford an array for each result.
#
# Making an array and a typed view of it takes as long as filtering a hundred rows.

cdef struct Table:
    double* data
    idx count  # of rows, which are usually sets of parameters
    idx width
    idx stride  # from one row to the next


cdef inline double* row_of(Table table, idx number) noexcept nogil:
    return table.data + number * table.stride


cdef inline Table some_rows(Table table, idx start, idx count) noexcept nogil:
    """At most `count` of them."""
    return Table(row_of(table, start), min(count, table.count - start), table.width, table.stride)


cdef inline idx parts_of(idx count, idx most) noexcept nogil:
    """A range whose step is not a literal would run in Python, so loops count their parts."""
    return (count + most - 1) // most


cdef inline Table some_columns(Table table, idx start, idx width) noexcept nogil:
    return Table(table.data + start, table.count, width, table.stride)


cdef inline void copy_row(const double* source, Table target, idx number) noexcept nogil:
    memcpy(row_of(target, number), source, target.width * sizeof(double))


cdef void copy_table(Table source, Table target) noexcept nogil:
    """Into the first columns of the target."""
    cdef idx s
    for s in range(source.count):
        memcpy(row_of(target, s), row_of(source, s), source.width * sizeof(double))


@cython.auto_pickle(False)
@cython.final
cdef class Memory:
    """What it hands out lives as long as it does."""
    cdef void** newest  # each block begins with the address of the one before

    cdef void* take(self, idx size) except NULL:
        cdef void** block = <void**>malloc(2 * sizeof(void*) + size)
        if block == NULL:
            raise MemoryError(f"cannot allocate {size} bytes of workspace")
        block[0], self.newest = self.newest, block
        return block + 2

    cdef double* doubles(self, idx count) except NULL:
        return <double*>self.take(count * sizeof(double))

    cdef int64_t* integers(self, idx count) except NULL:
        return <int64_t*>self.take(count * sizeof(int64_t))

    cdef Table table(self, idx count, idx width) except *:
        return Table(self.doubles(count * width), count, width, width)

    cdef Table zeros(self, idx count, idx width) except *:
        cdef Table table = self.table(count, width)
        memset(table.data, 0, count * width * sizeof(double))
        return table

    def __dealloc__(self):
        cdef void** block
        while self.newest:
            block, self.newest = self.newest, <void**>self.newest[0]
            free(block)


cdef object empty = numpy.empty, c_ordered = numpy.ascontiguousarray


cdef Table borrowed(array, const char* formats) except *:
    """Of a contiguous array, which the caller keeps alive. Its later axes are flattened."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
    cdef Table table = Table(<double*>view.buf, view.shape[0] if view.ndim else 1, 1, 1)
    cdef bint is_expected = strchr(formats, view.format[0]) != NULL
    cdef idx axis
    for axis in range(1, view.ndim):
        table.width = table.stride = table.width * view.shape[axis]
    PyBuffer_Release(&view)
    if not is_expected:
        raise TypeError(f"a kernel was given an array of {array.dtype}")
    return table


cdef inline Table table_of(array) except *:
    return borrowed(array, "d")


cdef inline int64_t* integers_of(array) except? NULL:
    return <int64_t*>borrowed(array, "lq").data


cdef inline unsigned char* flags_of(array) except? NULL:
    return <unsigned char*>borrowed(array, "?").data


cdef object array_of(Table table):
    array = empty((table.count, table.width))
    copy_table(table, table_of(array))
    return array


cdef object array_of_integers(const int64_t* numbers, idx count):
    array = empty(count, "int64")
    memcpy(integers_of(array), numbers, count * sizeof(int64_t))
    return array


cdef void fill_from(array, Table target) except *:
    array = c_ordered(array)
    cdef Table source = table_of(array)
    if source.count != target.count or source.width != target.width:
        raise ValueError(f"a kernel was given an array of shape {array.shape}")
    copy_table(source, target)


cdef Table taken(Table table, const int64_t* which, idx count, Memory memory) except *:
    cdef Table out = memory.table(count, table.width)
    cdef idx i
    for i in range(count):
        copy_row(row_of(table, which[i]), out, i)
    return out


cdef int64_t* taken_owners(const int64_t* owners, const int64_t* which, idx count,
                           Memory memory) except NULL:
    cdef int64_t* out = memory.integers(count)
    cdef idx i
    for i in range(count):
        out[i] = owners[which[i]]
    return out


cdef bint is_finite(const double* numbers, idx count) noexcept nogil:
    cdef idx i
    for i in range(count):
        if not isfinite(numbers[i]):
            return False
    return True
