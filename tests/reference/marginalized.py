"""The filters that keep a Gaussian per particle, one particle at a time, from the papers' equations."""

import numpy as np
from scipy.linalg import block_diag

from reference import basics as b


def advance(system, particle, before, row, z):
    mean, cov = b.joint(system, *particle, before, row)
    n = b.draw(mean, cov, z)
    return n, *b.given(mean, cov, n)


def weigh(system, particles, weights, row):
    updates = [b.measure(system, *particle, row) for particle in particles]
    log_weights = np.log(weights) + [loglik for _, _, loglik in updates]
    particles = [(n, l, P) for (n, _, _), (l, P, _) in zip(particles, updates, strict=True)]
    return particles, b.normalized(log_weights), np.logaddexp.reduce(log_weights)


def resample(particles, weights, offset, below=1):
    if below < 1 and 1 / (weights @ weights) >= below * len(weights):
        return particles, weights
    return [particles[i] for i in b.systematic(weights, offset)], np.full(len(weights), 1 / len(weights))


def z_N_weight(system, particle, before, row, z):
    """MP (88) to (91)."""
    n, l, P = particle
    f, A, Q = system.transition(n, before, row)
    k = len(n)
    _, l_next, P_next = advance(system, particle, before, row, z)
    C_z = b.semidefinite(P_next - A[k:] @ P @ A[k:].T, Q[k:, k:])
    return b.log_normal(l_next - A[k:] @ l - f[k:], C_z + Q[k:, k:])


def mpf(system, draws, below=1, history=None):
    """With more than one pass in the draws, this is the turbo filter."""
    particles, weights = b.blank(system, draws[0].normals.shape[-1])
    rows = []
    for (before, row), (offsets, normals) in zip(b.rows_of(system), draws, strict=True):
        if len(offsets) == 1:
            particles, weights = resample(particles, weights, offsets[0], below)
        for k in range(1, len(offsets) if before else 1):
            extra = [
                z_N_weight(system, particle, before, row, z)
                for particle, z in zip(particles, normals[k - 1].T, strict=True)
            ]
            particles, weights = resample(particles, b.normalized(np.log(weights) + extra), offsets[k])
        predicted = [
            advance(system, particle, before, row, z) for particle, z in zip(particles, normals[-1].T, strict=True)
        ]
        particles, weights, loglik = weigh(system, predicted, weights, row)
        rows.append((*b.summary(system, weights, particles), loglik))
        if history is not None:
            history.append((predicted, particles, weights))
    return b.table(rows)


def pf(system, draws):
    count, k = draws[0].normals.shape[-1], system.sampled
    points, weights, rows = np.tile(system.mean, (count, 1)), np.full(count, 1 / count), []
    known = np.zeros((len(system.mean) - k,) * 2)
    for (before, row), (offsets, normals) in zip(b.rows_of(system), draws, strict=True):
        points = points[b.systematic(weights, offsets[0])]
        points = np.array(
            [
                b.draw(*b.joint(system, x[:k], x[k:], known, before, row), z)
                for x, z in zip(points, normals[0].T, strict=True)
            ]
        )
        particles, weights, loglik = weigh(
            system, [(x[:k], x[k:], known) for x in points], np.full(count, 1 / count), row
        )
        rows.append((*b.summary(system, weights, particles), loglik))
    return b.table(rows)


def guide(system, mean, cov, row, n, iterations):
    """An iterated EKF update of the joint prediction, linearized at n and at the mean of l given n."""
    k = system.sampled

    def predicted(x):
        h, B, _ = system.measurement(x[:k], row)
        return h + B @ x[k:]

    for _ in range(iterations):
        x = np.r_[n, b.given(mean, cov, n)[0]]
        seen, residual = b.observed(system, row, predicted(x))
        H = b.slopes(predicted, x)[seen]
        centre, spread, evidence = b.kalman(
            mean, cov, H, system.measurement(n, row)[2][seen][:, seen], residual + H @ (x - mean)
        )
        n = centre[:k]
    return n, spread[:k, :k], evidence


def guided(system, draws, starts, iterations=2):
    particles, weights = b.blank(system, draws[0].normals.shape[-1])
    k, rows = system.sampled, []
    for (before, row), (offset, normals, defensive) in zip(b.rows_of(system), draws, strict=True):
        joints = [b.joint(system, *particle, before, row) for particle in particles]
        guides = [
            guide(system, *pair, row, *((pair[0][:k], iterations) if before else (b.draw(*pair, z), iterations + 4)))
            for pair, z in zip(joints, starts.T, strict=True)
        ]
        chances = 0.9 * b.normalized(np.log(weights) + [evidence for _, _, evidence in guides]) + 0.1 * weights
        particles, carried = [], []
        for parent, z, blind in zip(b.systematic(chances, offset), normals.T, defensive, strict=True):
            (mean, cov), (centre, spread, _) = joints[parent], guides[parent]
            # Any square root of the guide's covariance would do. This is the one that gives the same particles.
            L = np.linalg.cholesky(cov[:k, :k])
            root = L @ np.linalg.inv(np.linalg.cholesky(L.T @ np.linalg.inv(spread) @ L)).T
            n = mean[:k] + L @ z if blind else centre + root @ z
            prediction, q = np.exp(b.log_normal(n - mean[:k], cov[:k, :k])), np.exp(b.log_normal(n - centre, spread))
            mixture = 0.9 * q + 0.1 * prediction if before else (q + prediction) / 2
            particles.append((n, *b.given(mean, cov, n)))
            carried.append(weights[parent] / chances[parent] / len(weights) * prediction / mixture)
        particles, weights, loglik = weigh(system, particles, carried, row)
        rows.append((*b.summary(system, weights, particles), loglik))
    return b.table(rows)


def smpf(system, draws, case):
    """MP (67) to (86), with covariances averaged and the particles condensed by their updated weights."""
    count, k, rows = draws[0].normals.shape[-1], system.sampled, []
    particles, weights = b.blank(system, count)
    for (before, row), (offsets, normals) in zip(b.rows_of(system), draws, strict=True):
        particles, weights = resample(particles, weights, offsets[0])
        C_5 = np.mean([b.joint(system, *particle, before, row)[1] for particle in particles], axis=0)
        centre, predicted = np.mean([n for n, _, _ in particles], axis=0), []
        for (n, l, P), z in zip(particles, normals[0].T, strict=True):
            mean, cov = b.joint(system, n, l, P, before, row)
            n_next = b.draw(mean, C_5, z)
            if before:
                f, A, Q = system.transition(n, before, row)
                A = np.vstack([system.transition(centre, before, row)[1][:k], A[k:]])
                mean, cov = f + A @ l, A @ P @ A.T + Q
            predicted.append((n_next, *b.given(mean, cov, n_next)))
        if case == 2:
            predicted = [(n, l, np.mean([P for _, _, P in predicted], axis=0)) for n, l, _ in predicted]
        views = [(*system.measurement(n, row), l, P) for n, l, P in predicted]
        C_1 = np.mean([B @ P @ B.T + R for _, B, R, _, P in views], axis=0)
        residuals = [b.observed(system, row, h + B @ l) for h, B, _, l, _ in views]
        log_weights = np.log(weights) + [b.log_normal(residual, C_1[seen][:, seen]) for seen, residual in residuals]
        weights = b.normalized(log_weights)
        mean, spread = b.moments(weights, np.array([np.r_[n, l] for n, l, _ in predicted]))
        l, P, _ = b.measure(
            system, mean[:k], mean[k:], spread[k:, k:] + np.tensordot(weights, [P for _, _, P in predicted], 1), row
        )
        particles = [(n, l, P) for n, _, _ in predicted]
        rows.append((*b.summary(system, weights, particles), np.logaddexp.reduce(log_weights)))
    return b.table(rows)


def whole(system):
    """The transition and the measurement as functions of the whole state, each giving a mean and a noise."""
    k = system.sampled

    def affine(parts, x):
        return parts[0] + parts[1] @ x[k:], parts[2]

    return (lambda x, before, row: affine(system.transition(x[:k], before, row), x)), (
        lambda x, row: affine(system.measurement(x[:k], row), x)
    )


def ekf_step(system, x, P, before, row):
    """The prediction, and the update with its log-likelihood."""
    f, h = whole(system)
    if before:
        F = b.slopes(lambda x: f(x, before, row)[0], x)
        x, P = f(x, before, row)[0], F @ P @ F.T + f(x, before, row)[1]
    seen, residual = b.observed(system, row, h(x, row)[0])
    return (x, P), b.kalman(x, P, b.slopes(lambda x: h(x, row)[0], x)[seen], h(x, row)[1][seen][:, seen], residual)


def ekf(system):
    x, P, rows = system.mean, system.cov, []
    for before, row in b.rows_of(system):
        x, P, loglik = ekf_step(system, x, P, before, row)[1]
        rows.append((*b.summary(system, np.ones(1), [(x[:0], x, P)]), loglik))
    return b.table(rows)


def ukf(system):
    (f, h), x, P, rows = whole(system), system.mean, system.cov, []
    size = len(x)
    reach = max(3, size)
    weights = np.r_[1 - size / reach, np.full(2 * size, 0.5 / reach)]

    def transform(function, *arguments):
        columns = np.sqrt(reach) * np.linalg.cholesky(P).T
        points = np.vstack([x, x + columns, x - columns])
        images, noises = zip(*(function(point, *arguments) for point in points), strict=True)
        mean, cov = b.moments(weights, np.hstack([points, images]))
        return mean[size:], cov + block_diag(0 * P, np.tensordot(weights, noises, 1))

    for before, row in b.rows_of(system):
        if before:
            x, cov = transform(f, before, row)
            P = cov[size:, size:]
        predicted, cov = transform(h, row)
        seen, residual = b.observed(system, row, predicted)
        S = cov[size:, size:][seen][:, seen]
        gain = cov[:size, size:][:, seen] @ np.linalg.inv(S)
        x, P = x + gain @ residual, P - gain @ S @ gain.T
        rows.append((*b.summary(system, np.ones(1), [(x[:0], x, P)]), b.log_normal(residual, S)))
    return b.table(rows)
