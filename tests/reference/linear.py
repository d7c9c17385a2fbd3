"""Random linear models, and their exact answers from conditioning the joint Gaussian of all rows at once."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal


def random_model(seed, size, sensors=2, rows=8, sampled=0, noises=None):
    """With singular noise, a lag state, an input, a dt of 0, matrices that change, and missing cells."""
    random = np.random.default_rng(seed)
    A, G, B = (
        random.normal(size=shape).round(2)
        for shape in ((size, size), (size, noises or max(1, size - 2)), (sensors, size))
    )
    A = (A * 0.8 / np.abs(np.linalg.eigvals(A)).max()).round(3)
    if not noises and size > 1:
        A[-1], G[-1] = np.eye(size)[0], 0
    push, start = random.normal(size=(2, size)).round(2)
    P, R = ((lambda M: M @ M.T + np.eye(len(M)))(random.normal(size=(k, k)).round(1)) for k in (size, sensors))
    data = pd.DataFrame({"at": np.cumsum(random.choice([0, 0.5, 1, 1.5], rows)), "u": random.normal(size=rows)})
    y = np.where(random.random((rows, sensors)) < 0.25, np.nan, random.normal(size=(rows, sensors)) * 2)
    data[[f"y[{i}]" for i in range(sensors)]] = y
    blocks = f"[n[{sampled}], x[{size - sampled}]]" if sampled else f"x[{size}]"
    whole, targets = ("concat(n, x)", "[n', x']") if sampled else ("x", "x'")
    source = f"""
        time at; input u
        noise w[{G.shape[1]}] ~ normal(0, var = dt)
        state {{ {blocks} ~ normal({start.tolist()}, cov = {P.tolist()}) }}
        transition {{ {targets} = (1 + 0.1 * u) * ({A.tolist()} @ {whole}) + u' * {push.tolist()} + {G.tolist()} @ w }}
        measure {{ y ~ normal({B.tolist()} @ {whole} + t, cov = {R.tolist()}) }}
    """
    if sampled:
        # A term that is always zero, but which makes the compiler sample n.
        source = source.replace(" + t, cov", " + t + (t < 0) * sum(sin(n)), cov")

    # All the rows' states are `mean + root @ z` for standard normal z.
    mean, root = [start], [np.hstack([np.linalg.cholesky(P), np.zeros((size, G.shape[1] * rows))])]
    for row in range(1, rows):
        step = (1 + 0.1 * data.u[row - 1]) * A
        mean.append(step @ mean[-1] + data.u[row] * push)
        root.append(step @ root[-1])
        root[-1][:, size + G.shape[1] * row :][:, : G.shape[1]] = G * np.sqrt(data["at"][row] - data["at"][row - 1])
    mean, cov = np.concatenate(mean), np.vstack(root) @ np.vstack(root).T
    H, noise, centred = block_diag(*[B] * rows), block_diag(*[R] * rows), (y - data[["at"]].to_numpy()).ravel()

    def posterior(last_row):
        """The mean of each row, the covariance of them all, and the log-likelihood, given rows up to this one."""
        seen = ~np.isnan(centred) & (np.arange(len(centred)) < (last_row + 1) * sensors)
        S, residual = (H @ cov @ H.T + noise)[seen][:, seen], (centred - H @ mean)[seen]
        gain = cov @ H[seen].T @ np.linalg.inv(S)
        loglik = multivariate_normal(cov=S).logpdf(residual) if seen.any() else 0.0
        return (mean + gain @ residual).reshape(rows, size), cov - gain @ H[seen] @ cov, loglik

    def lagged(lag):
        answers = [posterior(row + lag) for row in range(rows)]
        sds = [np.sqrt(np.abs(np.diag(cov))).reshape(rows, size)[row] for row, (_, cov, _) in enumerate(answers)]
        return np.array([means[row] for row, (means, _, _) in enumerate(answers)]), np.array(sds), answers[-1][2]

    return SimpleNamespace(source=source, data=data, posterior=posterior, lagged=lagged)
