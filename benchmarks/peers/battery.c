/* An extended Kalman filter for examples/battery.clg as one writes it by hand: in floats, and with no checks.
 * It stands behind the header that export writes for that model. ocv.h lists the curve at equal steps of charge. */
#include <math.h>

#include "demo.h"

static const float curve[] = {
#include "ocv.h"
};
enum { CELLS = sizeof curve / sizeof *curve - 1 };
static demo_params own;
static demo_row before;
static float x[3], P[3][3];
static int is_first;

demo_params demo_default_params(void) { return (demo_params){0.04f, 0.025f, 0.035f, 18, 420, 0.004f}; }

int demo_init(demo_filter *filter, const demo_params *params, uint64_t seed) {
  own = *params;
  x[0] = 0.8f, P[0][0] = 0.01f, P[1][1] = P[2][2] = 1e-6f;
  is_first = 1;
  return 0;
}

static void predict(float dt) {
  const float F[3] = {1, expf(-dt / own.fast), expf(-dt / own.slow)};
  x[0] += before.amps * dt / 9000;
  x[1] = F[1] * x[1] + (1 - F[1]) * own.r1 * before.amps;
  x[2] = F[2] * x[2] + (1 - F[2]) * own.r2 * before.amps;
  for (int i = 0; i < 3; i++) {
    for (int j = 0; j < 3; j++) P[i][j] *= F[i] * F[j];
  }
  P[0][0] += 4e-10f * dt;
  P[1][1] += 0.5e-8f * own.fast * (1 - F[1] * F[1]);
  P[2][2] += 0.5e-8f * own.slow * (1 - F[2] * F[2]);
}

int demo_update(demo_filter *filter, const demo_row *row, demo_estimate *out) {
  if (!is_first) predict((float)(row->stamp - before.stamp));
  before = *row, is_first = 0;
  const float place = x[0] * CELLS;
  const int cell = place < 0 ? 0 : place >= CELLS ? CELLS - 1 : (int)place;
  const float rise = curve[cell + 1] - curve[cell], slope = rise * CELLS;
  const float error = row->volts - (curve[cell] + rise * (place - cell) + x[1] + x[2] + own.r0 * row->amps);
  float PH[3];
  for (int i = 0; i < 3; i++) PH[i] = P[i][0] * slope + P[i][1] + P[i][2];
  const float S = PH[0] * slope + PH[1] + PH[2] + own.noise * own.noise;
  for (int i = 0; i < 3; i++) {
    const float gain = PH[i] / S;
    x[i] += gain * error;
    for (int j = 0; j <= i; j++) P[j][i] = P[i][j] -= gain * PH[j];
  }
  const float loglik = -(error * error / S + logf(6.2831853f * S)) / 2;
  *out = (demo_estimate){x[0], sqrtf(P[0][0]), x[1], sqrtf(P[1][1]), x[2], sqrtf(P[2][2]), loglik, 0};
  return 0;
}
