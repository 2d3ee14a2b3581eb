cpdef int threads_for(double work) except -1
