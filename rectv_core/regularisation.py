import numpy as np


def choose_weights(sample, times, center, views, timeline, parameters):
    noise = np.median(np.abs(np.diff(sample, 2))) / 0.6745 / 6**0.5
    tv = 0.7 * max(noise, 0.005 * sample.max()) * (views / timeline.size) ** 0.5
    return (
        float(tv) if parameters.tv_weight is None else parameters.tv_weight,
        1.0 if parameters.time_weight is None else parameters.time_weight,
    )


def noise_level(lines):
    return float(np.median(np.abs(np.diff(lines, 2))) / 0.6745 / 6**0.5)
