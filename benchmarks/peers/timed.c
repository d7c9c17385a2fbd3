/* Runs the filter of demo.h over rows of raw doubles from standard input.
 * Writes the processor's seconds for the quickest of some passes, and then the last estimate. */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "demo.h"

static demo_row rows[100000];
static demo_filter filter;

int main(void) {
  const size_t count = fread(rows, sizeof *rows, sizeof rows / sizeof *rows, stdin);
  const demo_params params = demo_default_params();
  demo_estimate estimate;
  double best = 1e9;
  for (int pass = 0; pass < 7; pass++) {
    const clock_t began = clock();
    demo_init(&filter, &params, 0);
    for (size_t i = 0; i < count; i++) {
      if (demo_update(&filter, &rows[i], &estimate)) return 1;
    }
    const double seconds = (double)(clock() - began) / CLOCKS_PER_SEC;
    if (seconds < best) best = seconds;
  }
  fwrite(&best, sizeof best, 1, stdout);
  fwrite(&estimate, sizeof estimate, 1, stdout);
  return 0;
}
