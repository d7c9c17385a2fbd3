/* Only doubles have a step for AVX2. */
#define ${NAME}_HAS_WIDE_STEP 0
