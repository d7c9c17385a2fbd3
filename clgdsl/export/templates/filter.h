/* A filter, for this model and by this method:
$description
 *
 * It was made by clgdsl $version, with this command:
$command
 *
 * Give it the rows in the order of their times:
 *
 *   static ${name}_filter filter;
 *   ${name}_params params = ${name}_default_params();
 *   ${name}_init(&filter, &params, 0);
 *   for (each row of data) {
 *     ${name}_row row = ${name}_blank_row();
 *     ${name}_estimate estimate;
 *     (fill in the row)
 *     int status = ${name}_update(&filter, &row, &estimate);
 *   }
 *
 * $name.c is C99, and needs the C and mathematics libraries alone. Never compile it with -ffast-math.
 * It allocates nothing and has no writable globals, so filters are independent of each other, and a
 * copy of the struct saves one.
 */
#ifndef ${NAME}_CLGDSL_H
#define ${NAME}_CLGDSL_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The size of ${name}_filter, which is all the memory that a filter keeps. */
#define ${NAME}_FILTER_BYTES $filter_bytes

/* A bound on the stack that a call takes, when compiled with -O1 or more. Nothing recurses.
 * A Cortex-M with no vector registers needs the smaller one. */
#if !defined(__arm__) || defined(__ARM_NEON) || defined(__ARM_FEATURE_MVE)
#define ${NAME}_STACK_BYTES $vector_stack_bytes
#else
#define ${NAME}_STACK_BYTES $scalar_stack_bytes
#endif

$wide_step_choice
/* With any status but ${NAME}_OK, the filter's state and the estimate are left as they were. */
enum ${name}_status {
$statuses
};

/* Signs of trouble. The estimate has each from the row that shows it until the filter is started again. */
$signs

typedef struct ${name}_params {
$param_fields
} ${name}_params;

/* A reading that is NAN is missing. A row with no readings only predicts. */
typedef struct ${name}_row {
$row_fields
} ${name}_row;

/* Given the rows so far. While a diffuse start leaves a quantity undetermined, it is NAN and its sd is INFINITY. */
typedef struct ${name}_estimate {
$estimate_fields
} ${name}_estimate;

/* The fields of these two are private. */
typedef struct ${name}_work {
$work_fields
} ${name}_work;

typedef struct ${name}_filter {
  uint64_t key, is_started, rows;
  double origin, time;
  $real params[$params], history[$history], states[2][$state];
  ${name}_work work;
} ${name}_filter;

/* The values that the params had when the filter was exported. */
${name}_params ${name}_default_params(void);

/* A row in which every field is NAN. */
${name}_row ${name}_blank_row(void);

/* Starts a filter, or starts it again. Seed 0 gives the random numbers that `clgdsl infer` uses by default. */
int ${name}_init(${name}_filter *filter, const ${name}_params *params, uint64_t seed);

/* Predicts to the row's time, takes in its readings, and fills in the estimate. Returns a status. */
int ${name}_update(${name}_filter *filter, const ${name}_row *row, ${name}_estimate *estimate);

/* What a status means, in words. */
const char *${name}_status_text(int status);

#ifdef __cplusplus
}
#endif

#endif
