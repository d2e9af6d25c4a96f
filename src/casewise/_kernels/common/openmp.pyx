"""This module reports what the OpenMP runtime offers, if the build has one."""

cdef extern from *:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #define CW_OPENMP 1
    #else
    #define CW_OPENMP 0
    #define omp_get_max_threads() 1
    #endif
    """
    const bint CW_OPENMP
    int omp_get_max_threads()

AVAILABLE = CW_OPENMP


def default_threads():
    """Return OpenMP's thread count, which follows OMP_NUM_THREADS, affinity and threadpoolctl."""
    return omp_get_max_threads()
