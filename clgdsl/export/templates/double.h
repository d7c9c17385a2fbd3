/* On x86-64 the wide step uses AVX2 if the processor has that, unless it is compiled with -D${NAME}_PLAIN_C.
 * GCC before 9 lacks a built-in function that it needs, and on Windows GCC misaligns its vectors. */
#if defined(__GNUC__) && defined(__x86_64__) && !defined(${NAME}_PLAIN_C) && \
    (defined(__clang__) || (__GNUC__ >= 9 && !defined(_WIN32) && !defined(__CYGWIN__)))
#define ${NAME}_HAS_WIDE_STEP 1
#else
#define ${NAME}_HAS_WIDE_STEP 0
#endif
