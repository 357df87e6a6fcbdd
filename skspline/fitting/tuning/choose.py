import numpy as np
from skspline.fitting.options import Choice
def choose(cloud, options, domain):
    s = cloud.summary
    e = np.ptp(s.bounds, axis=1); e[e == 0] = e.max() or 1
    h = options.spacing if options.spacing is not None else e / np.ceil(min(s.size, 250000) ** (1 / len(e)) / len(e) * 2)
    return Choice(h, 0.05 if options.smoothing is None else options.smoothing, options.tension or 0.0, bool(options.anisotropy))
