/* The filter that $name.h describes. The public functions are at the end. */
#include "$name.h"

#include <float.h>
#include <math.h>
#include <string.h>

/* A missing reading is a NAN, and some functions count on how sums are rounded. */
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) || defined(_M_FP_FAST) || \
    defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__) || \
    (defined(__GCC_IEC_559) && !__GCC_IEC_559 && (defined(__x86_64__) || defined(__aarch64__)))
#error "Compile this file without -ffast-math, or any of the flags that it stands for."
#elif defined(__clang__) && __clang_major__ >= 11
/* Clang has no macros for those flags, so they are undone. */
#pragma clang diagnostic ignored "-Wignored-pragmas"
#pragma float_control(precise, on)
#pragma clang fp reassociate(off)
#endif
typedef char has_constants_of_64_bits[sizeof 1.0 == 8 ? 1 : -1];
#if DBL_MANT_DIG != 53 || FLT_EVAL_METHOD == 2
#error "This file needs doubles of 64 bits. On 32-bit x86, compile it with -msse2 -mfpmath=sse."
#endif

#define HAS_WIDE_STEP ${NAME}_HAS_WIDE_STEP
#define WORK ${name}_work
#ifdef __GNUC__
#define INLINE inline __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))
#else
#define INLINE inline
#define NOINLINE
#endif
#ifdef _MSC_VER
#define RESTRICT __restrict
#else
#define RESTRICT restrict
#endif

/* Subnormal numbers are slow and their inverses overflow, so a call has the processor take them as zero. */
#if defined(__SSE2__) || defined(_M_X64)
#include <xmmintrin.h>
#define FLUSHING(mode) ((mode) | 0x8040u)
static uint32_t get_mode(void) { return _mm_getcsr(); }
static void set_mode(uint32_t mode) { _mm_setcsr(mode); }
#elif defined(__GNUC__) && defined(__aarch64__)
#define FLUSHING(mode) ((mode) | 0x1000000u)
static uint32_t get_mode(void) { uint64_t mode; __asm__ volatile("mrs %0, fpcr" : "=r"(mode)); return (uint32_t)mode; }
static void set_mode(uint32_t mode) { __asm__ volatile("msr fpcr, %0" : : "r"((uint64_t)mode) : "memory"); }
#elif defined(__GNUC__) && defined(__ARM_FP)
#define FLUSHING(mode) ((mode) | 0x1000000u)
static uint32_t get_mode(void) { uint32_t mode; __asm__ volatile("vmrs %0, fpscr" : "=r"(mode)); return mode; }
static void set_mode(uint32_t mode) { __asm__ volatile("vmsr fpscr, %0" : : "r"(mode) : "memory"); }
#else
#define FLUSHING(mode) (mode)
static uint32_t get_mode(void) { return 0; }
static void set_mode(uint32_t mode) { (void)mode; }
#endif

typedef $real real;
enum { HAS_TIME = $has_time, HAS_ORIGIN = $has_origin, CLOCK_FIELDS = 4, ROW_FIELDS = $row_size };

/* The structs are copied as vectors. Only the row may have padding, at its end. */
#define TIME_BYTES (HAS_TIME * sizeof(double))
#define REST_BYTES ((ROW_FIELDS - HAS_TIME) * sizeof(real))
typedef char has_no_padding[sizeof(${name}_params) + sizeof(${name}_estimate) == sizeof(real) * ($params + $estimate) &&
                            sizeof(${name}_row) < TIME_BYTES + REST_BYTES + 8 ? 1 : -1];

$shared
#if !HAS_WIDE_STEP || !defined(__AVX2__)
/* The step in plain C. */
$plain
#endif

#if HAS_WIDE_STEP
/* The same step on four numbers at a time. */
#include <immintrin.h>
#undef INLINE
#undef NOINLINE
#define INLINE inline __attribute__((always_inline, target("avx2,fma")))
#define NOINLINE __attribute__((noinline, target("avx2,fma")))
$wide
#endif

#if !HAS_WIDE_STEP
#define STEP plain_step
#elif defined(__AVX2__)
#define STEP wide_step
#else
#define STEP (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") ? wide_step : plain_step)
#endif

${name}_params ${name}_default_params(void) {
  static const real values[$params] = {$defaults};
  ${name}_params params;
  memcpy(&params, values, sizeof params);
  return params;
}

${name}_row ${name}_blank_row(void) {
  const double time = (double)NAN;
  real rest[ROW_FIELDS];
  ${name}_row row;
  for (int i = 0; i < ROW_FIELDS; i++) rest[i] = (real)NAN;
  memcpy(&row, &time, TIME_BYTES);
  memcpy((char *)&row + TIME_BYTES, rest, REST_BYTES);
  return row;
}

int ${name}_init(${name}_filter *filter, const ${name}_params *params, uint64_t seed) {
  real values[$params], status;
  memcpy(values, params, sizeof values);
  check(values, &status, &filter->work);
  if (status != ${NAME}_OK) return (int)status;
  memset(filter, 0, sizeof *filter);
  memcpy(filter->params, values, sizeof values);
  /* Neighbouring seeds get keys that have nothing in common. */
  seed = (seed ^ seed >> 32) * 0xd6e8feb86659fd93ULL;
  filter->key = ${key}ULL ^ seed ^ seed >> 32;
  filter->is_started = 1;
  return ${NAME}_OK;
}

int ${name}_update(${name}_filter *filter, const ${name}_row *row, ${name}_estimate *estimate) {
  real fields[$fields], history[$history], packed[$packed], numbers[$estimate], status;
  const uint32_t mode = get_mode();
  const int is_first = filter->rows == 0;
  double time = HAS_TIME ? 0 : (double)filter->rows;
  if (filter->is_started != 1) return ${NAME}_NOT_STARTED;
  memcpy(&time, row, TIME_BYTES);

  /* The row's number, its time, that of the row before, and the gap. Times are subtracted before they are rounded. */
  const double origin = is_first && HAS_ORIGIN ? time : filter->origin, before = is_first ? time : filter->time;
  fields[0] = (real)filter->rows;
  fields[1] = (real)(time - origin);
  fields[2] = (real)(before - origin);
  fields[3] = HAS_TIME ? (real)(time - before) : 1;
  fields[CLOCK_FIELDS] = (real)time;
  memcpy(fields + CLOCK_FIELDS + HAS_TIME, (const char *)row + TIME_BYTES, REST_BYTES);

  set_mode(FLUSHING(mode));
  pack(filter->params, fields, filter->history, history, packed, &status, &filter->work);
  if (status == ${NAME}_OK) {
    real *state = filter->states[filter->rows & 1], *next_state = filter->states[~filter->rows & 1];
    if (is_first) start(filter->params, packed, state, &filter->work);
    STEP(filter->params, &filter->key, packed, state, numbers, next_state, &status, &filter->work);
  }
  set_mode(mode);
  if (status != ${NAME}_OK) return (int)status;
  memcpy(filter->history, history, sizeof history);
  filter->origin = origin;
  filter->time = time;
  filter->rows++;
  memcpy(estimate, numbers, sizeof numbers);
  return ${NAME}_OK;
}

const char *${name}_status_text(int status) {
  switch (status) {
$status_texts
    default: return "no such status";
  }
}
