/* An error-state Kalman filter for examples/inertial.clg as one writes it by hand: in floats, and with no checks.
 * The errors are those of the attitude (in the body's axes), position, velocity, and the two biases. */
#include <math.h>
#include <string.h>

#include "demo.h"

#define EACH(i, count) for (int i = 0; i < (count); i++)
enum { P_AT = 3, V_AT = 6, GYRO_AT = 9, ACCEL_AT = 12, N = 15 };
/* The first three of x are unused, since the attitude is q. */
static float q[4], x[N], P[N][N];
static demo_row before;
static int is_first;

demo_params demo_default_params(void) { return (demo_params){0}; }

int demo_init(demo_filter *filter, const demo_params *params, uint64_t seed) {
  static const float sds[N] = {0.05f, 0.05f, 0.3f, 3, 3, 3, 1, 1, 1, 0.005f, 0.005f, 0.005f, 0.1f, 0.1f, 0.1f};
  EACH(i, N) P[i][i] = sds[i] * sds[i];
  q[0] = 1, x[V_AT] = 10, is_first = 1;
  return 0;
}

static void turn(const float *by) {
  const float angle = sqrtf(by[0] * by[0] + by[1] * by[1] + by[2] * by[2]), s = angle ? sinf(angle / 2) / angle : 0.5f;
  const float w = cosf(angle / 2), a = s * by[0], b = s * by[1], c = s * by[2];
  const float r[4] = {q[0] * w - q[1] * a - q[2] * b - q[3] * c, q[0] * a + q[1] * w + q[2] * c - q[3] * b,
                      q[0] * b - q[1] * c + q[2] * w + q[3] * a, q[0] * c + q[1] * b - q[2] * a + q[3] * w};
  const float scale = 1 / sqrtf(r[0] * r[0] + r[1] * r[1] + r[2] * r[2] + r[3] * r[3]);
  EACH(i, 4) q[i] = r[i] * scale;
}

static void predict(float dt) {
  static const float noise[5] = {1e-6f, 0, 4e-4f, 1e-10f, 1e-6f};
  const float w = q[0], a = q[1], b = q[2], c = q[3];
  const float R[3][3] = {{1 - 2 * (b * b + c * c), 2 * (a * b - w * c), 2 * (a * c + w * b)},
                         {2 * (a * b + w * c), 1 - 2 * (a * a + c * c), 2 * (b * c - w * a)},
                         {2 * (a * c - w * b), 2 * (b * c + w * a), 1 - 2 * (a * a + b * b)}};
  float force[3], step[3], tilt[3][3];
  EACH(i, 3) force[i] = before.accel[i] - x[ACCEL_AT + i], step[i] = (before.gyro[i] - x[GYRO_AT + i]) * dt;
  EACH(i, 3) EACH(j, 3) tilt[i][j] = R[i][(j + 2) % 3] * force[(j + 1) % 3] - R[i][(j + 1) % 3] * force[(j + 2) % 3];
  /* Twice: every row of P is multiplied by the sparse F, and P is transposed. */
  EACH(pass, 2) {
    EACH(k, N) {
      float *e = P[k], turned[3];
      EACH(i, 3) {
        const int j = (i + 1) % 3, l = (i + 2) % 3;
        float push = 0;
        EACH(m, 3) push += (tilt[i][m] * e[m] - R[i][m] * e[ACCEL_AT + m]) * dt;
        e[P_AT + i] += (e[V_AT + i] + push / 2) * dt, e[V_AT + i] += push;
        turned[i] = e[i] - step[j] * e[l] + step[l] * e[j] - dt * e[GYRO_AT + i];
      }
      memcpy(e, turned, sizeof turned);
    }
    EACH(i, N) EACH(j, i) {
      const float held = P[i][j];
      P[i][j] = P[j][i], P[j][i] = held;
    }
  }
  EACH(i, N) P[i][i] += noise[i / 3] * dt;
  EACH(i, 3) {
    const float push = (R[i][0] * force[0] + R[i][1] * force[1] + R[i][2] * force[2] + (i == 2) * 9.81f) * dt;
    x[P_AT + i] += (x[V_AT + i] + push / 2) * dt, x[V_AT + i] += push;
  }
  turn(step);
}

static float correct(int state, float reading, float variance) {
  const float S = P[state][state] + variance, error = reading - x[state];
  float column[N];
  memcpy(column, P[state], sizeof column);
  EACH(i, N) {
    const float gain = column[i] / S;
    x[i] += gain * error;
    EACH(j, i + 1) P[j][i] = P[i][j] -= gain * column[j];
  }
  return -(error * error / S + logf(6.2831853f * S)) / 2;
}

int demo_update(demo_filter *filter, const demo_row *row, demo_estimate *out) {
  float *fields[][2] = {{out->p, out->p_sd}, {out->v, out->v_sd}, {out->gyro_bias, out->gyro_bias_sd},
                        {out->accel_bias, out->accel_bias_sd}};
  if (!is_first) predict((float)(row->seconds - before.seconds));
  before = *row, is_first = 0, out->loglik = 0;
  if (!isnan(row->fix[0])) {
    EACH(i, 3) out->loglik += correct(P_AT + i, row->fix[i], i < 2 ? 2.25f : 9) + correct(V_AT + i, row->velocity[i], 0.01f);
    turn(x);
    x[0] = x[1] = x[2] = 0;
  }
  memcpy(out->q, q, sizeof q);
  EACH(i, 3) out->q_sd[1 + i] = sqrtf(P[i][i]) / 2;
  EACH(k, 4) EACH(i, 3) {
    const int at = P_AT + 3 * k + i;
    fields[k][0][i] = x[at], fields[k][1][i] = sqrtf(P[at][at]);
  }
  return 0;
}
