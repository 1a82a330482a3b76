"""A slow, dense NumPy transcription of the paper. It shares no code with the library."""

import numpy as np


class Model:
    def __init__(self, next_state, initial, horizon, allowed=None):
        next_state = np.asarray(next_state)
        self.g = np.broadcast_to(next_state, (horizon, *next_state.shape[-3:]))
        self.N, self.X, self.A, self.E = self.g.shape
        self.initial = np.asarray(initial, float)
        self.allowed = np.broadcast_to(True if allowed is None else allowed, (self.N, self.X, self.A))
        self.uniform = self.allowed / self.allowed.sum(-1, keepdims=True)
        self.blind = np.full((self.N, self.X, self.A, self.X), 1 / self.X)

    @classmethod
    def of(cls, mdp):
        return cls(mdp.next_state, mdp.initial, mdp.horizon, np.asarray(mdp.allowed))

    def kernel(self, noise):
        noise = np.asarray(noise, float)
        noise = np.broadcast_to(noise[:, None, None] if noise.ndim == 2 else noise, self.g.shape)
        kernel = np.zeros_like(self.blind)
        for n, x, a, e in np.ndindex(self.g.shape):
            kernel[n, x, a, self.g[n, x, a, e]] += noise[n, x, a, e]
        return kernel

    def sample_kernel(self, outcomes):
        return self.kernel(np.eye(self.E)[outcomes])

    def occupancy(self, kernel, policy):
        mu = np.zeros(policy.shape)
        mu[0] = self.initial if self.initial.ndim == 2 else self.initial[:, None] * policy[0]
        for n in range(1, self.N):
            mu[n] = np.einsum("xa,xay->y", mu[n - 1], kernel[n - 1])[:, None] * policy[n]
        return mu

    def policy_of(self, mu):
        mass = mu.sum(-1, keepdims=True)
        return np.where(mass > 0, mu / np.where(mass > 0, mass, 1), self.uniform)

    def played(self, policy):
        if self.initial.ndim == 1:
            return policy
        return np.concatenate([self.policy_of(np.broadcast_to(self.initial, policy.shape))[:1], policy[1:]])

    def mirror_step(self, kernel, policy, cost, rate):
        new, value = policy.copy(), np.zeros(self.X)
        for n in reversed(range(self.initial.ndim - 1, self.N)):
            tilted = policy[n] * np.exp(-rate * (cost[n] + kernel[n] @ value))
            new[n], value = tilted / tilted.sum(-1, keepdims=True), -np.log(tilted.sum(-1)) / rate
        return new

    def optimal_value(self, kernel, cost):
        value, cost = np.zeros(self.X), np.broadcast_to(cost, self.uniform.shape)
        for n in reversed(range(self.N)):
            q = cost[n] + kernel[n] @ value
            value = np.where(self.allowed[n], q, np.inf).min(-1)
        return np.sum(self.initial * (q if self.initial.ndim == 2 else value))


class Greedy:
    """Algorithm 4."""

    def __init__(self, model, rate, given=None):
        self.model, self.rate, self.age, self.learns = model, rate, 0, given is None
        self.policy, self.kernel = model.uniform, model.blind if self.learns else given

    def update(self, gradient, outcomes):
        model, self.age = self.model, self.age + 1
        cost = gradient(model.occupancy(self.kernel, self.policy))
        if self.learns:
            self.kernel = model.sample_kernel(outcomes) / self.age + (1 - 1 / self.age) * self.kernel
        smoothed = (1 - 1 / self.age) * self.policy + model.uniform / self.age
        self.policy = model.mirror_step(self.kernel, smoothed, cost, self.rate)


def is_alive(start, episode, pool):
    """Episodes count from 0. In a geometric pool an odd multiple of 2^j lives for 2^(j+1) episodes."""
    return pool == "full" or start == 0 or episode - start < 2 * (start & -start)


class KernelEstimator:
    """Algorithm 3, scoring before it absorbs."""

    def __init__(self, model, pool):
        self.model, self.pool, self.samples, self.weights = model, pool, [], {}
        self.kernel = model.blind

    def update(self, outcomes, uniform):
        """`uniform` [N,X,A] is the state that replaces the observed one, or -1 to keep that."""
        model, now = self.model, len(self.samples)
        sample = self.model.sample_kernel(outcomes)
        mixed = np.where(uniform >= 0, uniform, sample.argmax(-1))[..., None]
        scored = {}
        for start, weight in self.weights.items():
            if is_alive(start, now, self.pool):
                predicted = np.take_along_axis(np.mean(self.samples[start:], axis=0), mixed, -1)
                loss = -np.log(predicted + 1 / model.X)
                scored[start] = weight * np.exp(-loss)
        total = sum(scored.values())
        self.weights = {start: weight / total * now / (now + 1) for start, weight in scored.items()}
        self.weights[now] = 1 / (now + 1)
        self.samples.append(sample)
        self.kernel = sum(weight * np.mean(self.samples[start:], axis=0) for start, weight in self.weights.items())


def metacurl(model, losses, observed, shared_kernels, pool, rates=None, eta=None, given=None):
    """Algorithm 1: the policies played, and the weights behind them. `losses` holds (value, gradient) pairs."""
    episodes = len(losses)
    rates = 2.0 ** -np.arange(np.ceil(np.log2(episodes) / 2) + 1) if rates is None else rates
    eta = np.sqrt(8 * np.log(episodes * len(rates)) / episodes) / model.N if eta is None else eta
    experts, weights, policies, history = {}, {}, [], []
    for now, ((value, gradient), outcomes, kernel) in enumerate(zip(losses, observed, shared_kernels, strict=True)):
        weights = {name: weight for name, weight in weights.items() if is_alive(name[0], now, pool)}
        total = sum(weights.values())
        weights = {name: weight / total * now / (now + 1) for name, weight in weights.items()}
        for rate in rates:
            experts[now, rate], weights[now, rate] = Greedy(model, rate, given), 1 / (len(rates) * (now + 1))
        occupancies = {name: model.occupancy(kernel, experts[name].policy) for name in weights}
        policies.append(model.policy_of(sum(weights[name] * mu for name, mu in occupancies.items())))
        history.append(dict(weights))
        for name, mu in occupancies.items():
            weights[name] *= np.exp(-eta * value(mu))
            experts[name].update(gradient, outcomes)
    return np.array(policies), history


def interacting_filters(counts, totals, chances, bends=(0.0, 1e-9, 3e-7, 4e-6), share=8e-4):
    """One outcome's `counts` `[T,M]`, of three outcomes: each filter's next levels `[F,M]`, and its weight."""
    filters, steps = range(len(bends)), range(len(chances))
    means = np.tile([1 / 3, 0.0], (len(bends), len(chances), 1))
    variances = np.tile(np.diag([1 / 6, 1e-5]), (len(bends), len(chances), 1, 1))
    weights = np.full(len(bends), 1 / len(bends))
    for seen, total in zip(counts, totals, strict=True):
        for f in filters:
            for m in np.flatnonzero(total):
                noise = (chances[m] * (1 - chances[m]) + 0.1 / (1 + total[m])) / total[m]
                miss, spread = seen[m] / total[m] - means[f, m, 0], variances[f, m, 0, 0] + noise
                weights[f] *= np.exp(-(miss**2) / spread / 2) / np.sqrt(spread)
                gain = variances[f, m, 0] / spread
                means[f, m] += gain * miss
                variances[f, m] -= spread * np.outer(gain, gain)
        flows = ((1 - len(bends) * share) * np.eye(len(bends)) + share) * weights / weights.sum()
        weights, old_means, old_variances = flows.sum(1), means.copy(), variances.copy()
        for f in filters:
            move = np.array([[1.0, 1], [0, 1]]) if bends[f] else np.diag([1.0, 0])
            for m in steps:
                sources = flows[f] / weights[f]
                mean = sources @ old_means[:, m]
                apart = old_means[:, m] - mean
                variance = np.tensordot(sources, old_variances[:, m] + apart[:, :, None] * apart[:, None], 1)
                means[f, m], variances[f, m] = move @ mean, move @ variance @ move.T + np.diag([0, bends[f]])
    return means[..., 0], weights
