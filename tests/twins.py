"""Slow, obvious versions of the kernels."""

import itertools
import math

import numpy as np

from beatgraph.kernels.waves.network import DILATIONS, N_POINTS, N_STEPS, TIMES_S, WIDTH


def path_cost(graph, signal, segments):
    """Squared error plus penalties of a gfpop path, which must be legal."""
    assert [s.start for s in segments] + [len(signal)] == [0] + [s.end for s in segments]
    cost = sum(np.nansum((signal[s.start : s.end] - s.mean) ** 2) for s in segments)
    for a, b in itertools.pairwise(segments):
        rise, slack = b.mean - a.mean, 1e-6 * (1 + abs(a.mean))
        allowed = [
            edge.penalty
            for edge in graph.edges
            if (edge.source, edge.target) == (a.state, b.state)
            and (rise if edge.direction == "up" else -rise) >= edge.gap - slack
        ]
        assert allowed, f"no edge allows {a} then {b}"
        cost += min(allowed)
    return cost


def _best_means(pieces, edges):
    """The least squared error under the gaps: try every choice of which gaps are tight."""
    best = math.inf
    steps = [edge.gap if edge.direction == "up" else -edge.gap for edge in edges]
    for tight in itertools.product([False, True], repeat=len(edges)):
        means, first = [], 0
        for last in [i for i in range(len(pieces)) if i == len(edges) or not tight[i]]:
            shifts = np.cumsum([0, *steps[first:last]])
            group = pieces[first : last + 1]
            means += list(shifts + np.concatenate([p - shift for p, shift in zip(group, shifts, strict=True)]).mean())
            first = last + 1
        rises = np.diff(means) * [1 if edge.direction == "up" else -1 for edge in edges]
        if all(rise >= edge.gap - 1e-9 for rise, edge in zip(rises, edges, strict=True)):
            best = min(best, sum(((piece - mean) ** 2).sum() for piece, mean in zip(pieces, means, strict=True)))
    return best


def gfpop_by_brute_force(graph, signal):
    def walks(n):
        if n == 0:
            return [[]]
        return [[*w, e] for w in walks(n - 1) for e in graph.edges if not w or w[-1].target == e.source]

    return min(
        _best_means(np.split(signal, cuts), walk) + sum(edge.penalty for edge in walk)
        for n in range(len(signal))
        for cuts in itertools.combinations(range(1, len(signal)), n)
        for walk in walks(n)
    )


def gfpop_on_a_grid(graph, signal, means):
    """The recurrence with means restricted to an even grid: never below the optimum, and close to it."""
    costs = dict.fromkeys(graph.states, (signal[0] - means) ** 2)
    for sample in signal[1:]:
        new = dict(costs)
        for edge in graph.edges:
            way, k = (1 if edge.direction == "up" else -1), math.ceil(edge.gap / (means[1] - means[0]) - 1e-9)
            lowest = np.minimum.accumulate(costs[edge.source][::way])
            new[edge.target] = np.minimum(
                new[edge.target], edge.penalty + np.r_[[np.inf] * k, lowest][: len(means)][::way]
            )
        costs = {state: cost + (sample - means) ** 2 for state, cost in new.items()}
    return min(cost.min() for cost in costs.values())


def _passes(vertex, edge, x, before, fs):
    rising, falling = (2 * x.max() - x[0] - x[-1]) / len(x), (x[0] + x[-1] - 2 * x.min()) / len(x)
    limit, difference = vertex.slope_per_s / fs, x[-1] - before
    slopes = {
        "up": rising >= limit,
        "down": falling >= limit,
        "flat": max(rising, falling) <= limit,
        "either": max(rising, falling) >= limit,
    }
    shapes = {
        "max_at_end": x[-1] == x.max(),
        "min_at_end": x[-1] == x.min(),
        "max_inside": x.max() > max(x[0], x[-1]),
        "min_inside": x.min() < min(x[0], x[-1]),
    }
    differences = {"up": difference >= edge.gap, "down": -difference >= edge.gap, "flat": abs(difference) <= edge.gap}
    passes = slopes.get(vertex.slope, True) and shapes.get(vertex.shape, True) and differences.get(edge.direction, True)
    return passes, rising if vertex.slope == "up" else falling


def morph_shortest_path(graph, signal, fs):
    """The cost and the (vertex, end) list of the best path, with every segment summed and tested from scratch."""
    vertices = {vertex.name: vertex for vertex in graph.vertices}
    best = [{"UNK": (0.0, 0.0, [])}]
    for end in range(1, len(signal) + 1):
        cost, threshold, path = min(best[-1].values(), key=lambda entry: entry[0])
        here = {"UNK": (cost + graph.unknown_bias, threshold, [*path, ("UNK", end)])}
        for edge in graph.edges:
            vertex = vertices[edge.target]
            for length in range(max(1, round(vertex.min_s * fs)), min(max(1, round(vertex.max_s * fs)), end) + 1):
                if edge.source not in best[end - length]:
                    continue
                cost, threshold, path = best[end - length][edge.source]
                x = signal[end - length : end]
                passes, steepness = _passes(vertex, edge, x, signal[max(end - length - 1, 0)], fs)
                if vertex.name in graph.peak_states:
                    passes = passes and steepness >= threshold
                    threshold = min(
                        threshold + graph.adaptation * (steepness / 2 - threshold), graph.max_peak_slope_per_s / fs
                    )
                cost += edge.penalty + ((x - x[0]) ** 2).sum() / fs
                if passes and cost < here.get(vertex.name, (math.inf,))[0]:
                    here[vertex.name] = cost, threshold, [*path, (vertex.name, end)]
        best.append(here)
    cost, _, path = min(best[-1].values(), key=lambda entry: entry[0])
    return cost, path


def morph_path_cost(graph, signal, fs, segments):
    """The cost of a path through a graph whose states are named as its vertices. The path must be legal."""
    vertices, cost, previous = {vertex.name: vertex for vertex in graph.vertices}, 0.0, "UNK"
    assert [s.start for s in segments] + [len(signal)] == [0] + [s.end for s in segments]
    for s in segments:
        x = signal[s.start : s.end]
        biases = [graph.unknown_bias] if s.state == "UNK" and len(x) == 1 else []
        for edge in graph.edges:
            if (edge.source, edge.target) == (previous, s.state):
                vertex = vertices[s.state]
                assert round(vertex.min_s * fs) <= len(x) <= max(1, round(vertex.max_s * fs))
                biases += [edge.penalty] * bool(_passes(vertex, edge, x, signal[max(s.start - 1, 0)], fs)[0])
        assert biases, f"no edge allows {s} after {previous}"
        cost, previous = cost + min(biases) + ((x - x[0]) ** 2).sum() / fs, s.state
    return cost


def perceptron(layers, name, x):
    parts = [np.frexp(layers[key].astype(np.float32)) for key in sorted(layers) if key.startswith(name)]
    matrices = [np.ldexp(np.trunc(256 * m + np.sign(m) / 2) / 256, e) for m, e in parts]  # 8 significant bits
    for matrix in matrices[:-1]:
        x = np.maximum(x @ matrix[:-1] + matrix[-1], 0)
    return x @ matrices[-1][:-1] + matrices[-1][-1]


def review_window(slopes):
    """The slope and the leaky level, in units of the median steepest slope, upright, and compressed."""
    steepest = np.sort(np.abs(slopes).reshape(6, -1).max(axis=1))[::-1]
    slope = np.clip(slopes / steepest[(np.count_nonzero(steepest) - 1) // 2], -60, 60)
    level = np.array(list(itertools.accumulate(0.5 * slope, lambda before, step: 0.96 * before + step)))
    window = np.c_[slope, level] * np.sign(level @ np.minimum(np.abs(level), 2))
    return window / np.sqrt(np.abs(window) + 0.1)


def review_network(layout, layers, window):
    """Each of the U-Net's maps, one position at a time."""
    maps = {"window": window}
    for i, layer in enumerate(layout.LAYERS):
        source, matrix = np.pad(maps[layer.source], ((layer.padding,) * 2, (0, 0))), layers[f"review_{i}"]
        reads = np.array([source[step * layer.stride :][: layer.taps].ravel() for step in range(layer.n_steps)])
        out = (reads @ matrix[:-1] + matrix[-1]).reshape(layout.MAPS[layer.target])
        out = out + maps[layer.target] if layer.adds else out
        maps[layer.target] = out if layer.target in layout.OUTPUTS else np.maximum(out, 0)
    return maps


def chances_over_all_paths(places, gains, rhythm, refractory):
    """Each candidate's share of the weight of every legal choice. Taking two in a row costs `rhythm`."""
    choices = np.array(list(itertools.product([0, 1], repeat=len(places))))
    legal = np.array([(np.diff(places[choice > 0]) >= refractory).all() for choice in choices])
    weights = legal * np.exp(choices @ gains - rhythm * (choices[:, 1:] * choices[:, :-1]).sum(axis=1))
    return weights @ choices / weights.sum()


def wave_inputs(windows, previous_s, next_s):
    """[beat, step, input], from the signal at TIMES_S and the times of the beats before and after."""
    quarter = len(TIMES_S) // 4
    first, last = (np.median(part, axis=1, keepdims=True) for part in (windows[:, :quarter], windows[:, -quarter:]))
    level = windows - first - (last - first) * np.linspace(-1 / 6, 7 / 6, len(TIMES_S))
    level /= np.ptp(level[:, np.abs(TIMES_S) < 0.08], axis=1, keepdims=True) + 1e-300
    slope = np.arcsinh(60 * np.diff(level, axis=1)) / 2
    level, times_s = level[:, 1::2], TIMES_S[1::2]
    swell = np.gradient(level, axis=1)
    swell = (swell + np.roll(swell, 2, axis=1) + np.roll(swell, -2, axis=1)) / 3
    channels = [
        slope[:, ::2],
        slope[:, 1::2],
        np.arcsinh(8 * level),
        np.arcsinh(80 * swell),
        np.broadcast_to(3 * times_s, level.shape),
        np.broadcast_to(np.tanh(times_s / 0.06), level.shape),
        np.tanh((times_s - previous_s[:, None]) / 0.4) * 2 - 1,
        np.tanh((next_s[:, None] - times_s) / 0.25),
    ]
    return np.stack(channels, axis=2).astype(np.float32)


def wave_log_probabilities(layers, x):
    """[point, step] for one beat's inputs. An extra last step stands for "there is no such wave"."""
    h = x @ layers["in"][:-1] + layers["in"][-1]
    for i, dilation in enumerate(DILATIONS):
        padded = np.zeros((N_STEPS + 2 * dilation, WIDTH), np.float32)
        padded[dilation:-dilation] = h
        taps = np.concatenate([padded[:N_STEPS], h, padded[2 * dilation :]], axis=1)
        h = h + np.maximum(taps @ layers[f"mix_{i}"][:-1] + layers[f"mix_{i}"][-1], 0) @ layers[f"back_{i}"][:-1]
        h += layers[f"back_{i}"][-1]
    scores = np.vstack([h @ layers["out"][:-1] + layers["out"][-1], np.zeros(N_POINTS)]).T
    return scores - np.logaddexp.reduce(scores, axis=1, keepdims=True)
