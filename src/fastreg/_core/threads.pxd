cpdef int threads_for(double work) except -1
cpdef int rounds_for(double work) except -1
