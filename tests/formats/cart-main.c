/* Filters a CSV file from standard input, and writes the estimates to standard output.
 *
 * The first line has the titles, which are those that `clgdsl simulate` writes. Other columns are passed over.
 * Cells hold plain numbers, and an empty one is missing.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cart.h"

enum { FIELDS = 3, NUMBERS = 12, HAS_TIME = 1, LONGEST_CELL = 256 };

/* In the order of the structs' fields. Any time comes first. */
static const char *const row_titles[FIELDS] = {"stamp", "push", "fix"};
static const char *const estimate_titles[NUMBERS] = {"p", "p_sd", "v", "v_sd", "fix_pred", "fix_pred_sd", "loglik", "cov(p,p)", "cov(p,v)", "cov(p,v)", "cov(v,v)", "readings gated"};

/* Reads a cell without its quotes, and returns what ended it: a comma, a newline or EOF. */
static int read_cell(char *cell) {
  int c, length = 0, is_quoted = 0, before = 0;
  while ((c = getchar()) != EOF && (is_quoted || (c != ',' && c != '\n'))) {
    if (c == '"') is_quoted = !is_quoted;
    if ((c == '"' ? before == '"' && is_quoted && length : c != '\r') && length < LONGEST_CELL - 1) {
      cell[length++] = c ? (char)c : '?';
    }
    before = c;
  }
  while (length && cell[length - 1] == ' ') length--;
  /* A cell that was cut short must not pass for a number. */
  if (length == LONGEST_CELL - 1) cell[0] = '?';
  cell[length] = '\0';
  return c;
}

/* Finds the column of each field, and returns how many columns there are. */
static long read_titles(long *columns) {
  char cell[LONGEST_CELL];
  long count = 0;
  for (int i = 0; i < FIELDS; i++) columns[i] = -1;
  for (int end = ','; end == ','; count++) {
    end = read_cell(cell);
    const char *title = cell + (strncmp(cell, "\357\273\277", 3) ? strspn(cell, " ") : 3);
    for (int i = 0; i < FIELDS; i++) {
      if (strcmp(title, row_titles[i])) continue;
      if (columns[i] >= 0) {
        fprintf(stderr, "error: there are two columns '%s'\n", title);
        exit(2);
      }
      columns[i] = count;
    }
  }
  for (int i = 0; i < FIELDS; i++) {
    if (columns[i] < 0) {
      fprintf(stderr, "error: there is no column '%s'\n", row_titles[i]);
      exit(2);
    }
  }
  return count;
}

/* Fills in the fields, and returns 0 at the end of the file. */
static int read_row(long number, const long *columns, long count, double *fields) {
  char cell[LONGEST_CELL], *rest;
  int end = ',';
  long column = 0;
  for (; end == ','; column++) {
    end = read_cell(cell);
    /* With one column, an empty line is a row with no reading. */
    while (!column && !cell[0] && end == '\n' && count > 1) end = read_cell(cell);
    if (!column && !cell[0] && end == EOF) return 0;
    for (int i = 0; i < FIELDS; i++) {
      if (columns[i] != column) continue;
      fields[i] = strtod(cell, &rest);
      if (!cell[0]) fields[i] = (double)NAN;
      if (*rest) {
        fprintf(stderr, "error: row %ld, column '%s': this is not a plain number\n", number, row_titles[i]);
        exit(2);
      }
    }
  }
  if (column != count) {
    fprintf(stderr, "error: row %ld has %ld cells, and there are %ld titles\n", number, column, count);
    exit(2);
  }
  return 1;
}

static void write_title(const char *title, char end) {
  const int is_quoted = strpbrk(title, ",\"\n") != NULL;
  if (is_quoted) putchar('"');
  for (; *title; putchar(*title++)) {
    if (*title == '"') putchar('"');
  }
  if (is_quoted) putchar('"');
  putchar(end);
}

int main(void) {
  static cart_filter filter;
  const cart_params params = cart_default_params();
  double fields[FIELDS] = {0}, numbers[NUMBERS];
  long columns[FIELDS];
  const long count = read_titles(columns);
  int status = cart_init(&filter, &params, 0);

  write_title("stamp", ',');
  for (int i = 0; i < NUMBERS; i++) write_title(estimate_titles[i], i + 1 < NUMBERS ? ',' : '\n');
  for (long number = 1; read_row(number, columns, count, fields); number++) {
    cart_row row;
    cart_estimate estimate;
    /* A program of your own would use the fields by their names. */
    memcpy(&row, fields, sizeof row);
    status = cart_update(&filter, &row, &estimate);
    if (status != CART_OK) {
      fprintf(stderr, "error: row %ld: %s\n", number, cart_status_text(status));
      return 1;
    }
    memcpy(numbers, &estimate, sizeof numbers);
    printf("%.17g", HAS_TIME ? fields[0] : (double)(number - 1));
    for (int i = 0; i < NUMBERS; i++) {
      if (isnan(numbers[i])) putchar(',');
      else printf(",%.17g", numbers[i]);
    }
    putchar('\n');
  }
  return fflush(stdout) || ferror(stdout) || ferror(stdin) ? 1 : status;
}
/* Made by clgdsl export, which replaces this file only while it has the checksum 20e4d2f6495e. */
