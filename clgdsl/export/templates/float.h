/* Only doubles have a step for AVX2. */
#define ${NAME}_HAS_WIDE_STEP 0

/* A bound on the stack that a call takes, when compiled with -O1 or more. Nothing recurses. */
#define ${NAME}_STACK_BYTES $stack_bytes
