// A plain error-state Kalman filter for examples/inertial.clg, behind the header that export writes for that model.
// The errors are those of the attitude (in the body's axes), position, velocity, and the two biases.
#include <Eigen/Dense>
#include <cmath>

#include "demo.h"

using namespace Eigen;
using Covariance = Matrix<double, 15, 15>;
using Given = Map<const Vector3d>;

static Quaterniond q;
static Vector3d p, v, gyro_bias, accel_bias;
static Covariance P;
static demo_row before;
static bool is_first;

static Matrix3d cross(const Vector3d &x) {
  return (Matrix3d() << 0, -x.z(), x.y(), x.z(), 0, -x.x(), -x.y(), x.x(), 0).finished();
}

static Quaterniond turn(const Vector3d &angles) { return Quaterniond(AngleAxisd(angles.norm(), angles.normalized())); }

demo_params demo_default_params() { return demo_params(); }

int demo_init(demo_filter *, const demo_params *, uint64_t) {
  q.setIdentity();
  p = gyro_bias = accel_bias = Vector3d::Zero();
  v << 10, 0, 0;
  Matrix<double, 15, 1> sd;
  sd << 0.05, 0.05, 0.3, 3, 3, 3, 1, 1, 1, 0.005, 0.005, 0.005, 0.1, 0.1, 0.1;
  P = sd.cwiseAbs2().asDiagonal();
  is_first = true;
  return 0;
}

static void predict(double dt) {
  const Vector3d force = Given(before.accel) - accel_bias;
  const Quaterniond step = turn((Given(before.gyro) - gyro_bias) * dt);
  const Matrix3d R = q.toRotationMatrix(), tilt = -R * cross(force), I = Matrix3d::Identity();
  const Vector3d a = R * force + Vector3d(0, 0, 9.81);
  Covariance F = Covariance::Identity();
  F.block<3, 3>(0, 0) = step.toRotationMatrix().transpose();
  F.block<3, 3>(0, 9) = -dt * I;
  F.block<3, 3>(3, 0) = tilt * dt * dt / 2;
  F.block<3, 3>(3, 6) = dt * I;
  F.block<3, 3>(3, 12) = -R * dt * dt / 2;
  F.block<3, 3>(6, 0) = tilt * dt;
  F.block<3, 3>(6, 12) = -R * dt;
  P = F * P * F.transpose();
  const double noise[] = {1e-6, 0, 4e-4, 1e-10, 1e-6};
  for (int i = 0; i < 15; i++) P(i, i) += noise[i / 3] * dt;
  q = (q * step).normalized();
  p += v * dt + a * dt * dt / 2;
  v += a * dt;
}

static double correct(const demo_row &row) {
  Matrix<double, 6, 1> error, noise;
  error << Given(row.fix) - p, Given(row.velocity) - v;
  noise << 2.25, 2.25, 9, 0.01, 0.01, 0.01;
  const LLT<Matrix<double, 6, 6>> S(P.block<6, 6>(3, 3) + Matrix<double, 6, 6>(noise.asDiagonal()));
  const Matrix<double, 6, 15> gain = S.solve(P.middleRows<6>(3));
  const Matrix<double, 15, 1> x = gain.transpose() * error;
  P -= gain.transpose() * P.middleRows<6>(3);
  P = (P + P.transpose()).eval() / 2;
  q = (q * turn(x.head<3>())).normalized();
  p += x.segment<3>(3);
  v += x.segment<3>(6);
  gyro_bias += x.segment<3>(9);
  accel_bias += x.tail<3>();
  return -error.dot(S.solve(error)) / 2 - std::log(S.matrixLLT().diagonal().prod()) - 3 * std::log(2 * M_PI);
}

int demo_update(demo_filter *, const demo_row *row, demo_estimate *out) {
  if (!is_first) predict(row->seconds - before.seconds);
  out->loglik = std::isnan(row->fix[0]) ? 0 : correct(*row);
  before = *row;
  is_first = false;
  Map<Vector4d>(out->q) << q.w(), q.vec();
  Map<Vector3d>(out->q_sd + 1) = P.diagonal().head<3>().cwiseSqrt() / 2;
  const Vector3d *means[] = {&p, &v, &gyro_bias, &accel_bias};
  double *fields[][2] = {{out->p, out->p_sd}, {out->v, out->v_sd}, {out->gyro_bias, out->gyro_bias_sd},
                         {out->accel_bias, out->accel_bias_sd}};
  for (int i = 0; i < 4; i++) {
    Vector3d::Map(fields[i][0]) = *means[i];
    Vector3d::Map(fields[i][1]) = P.diagonal().segment<3>(3 + 3 * i).cwiseSqrt();
  }
  return 0;
}
