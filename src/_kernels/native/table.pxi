# The functions of markovgls.h as one struct, for the capsule and for the plain library.

cdef markovgls_api api


# The library calls this without an interpreter, so it makes every table that the kernels need.
cdef public const markovgls_api* entry "MGLS_ENTRY"() noexcept nogil:
    fill_factorials()
    api.version = MARKOVGLS_API_VERSION
    api.workspace_size = native_workspace_size
    api.partial_size = native_partial_size
    api.factor = native_factor
    api.precision = native_precision
    api.whiten = native_whiten
    api.accumulate = native_accumulate
    api.merge = native_merge
    api.solve = native_solve
    api.exact_workspace_size = native_exact_workspace_size
    api.exact = native_exact
    return &api


capsule = PyCapsule_New(<void*>entry(), MARKOVGLS_CAPSULE, NULL)
