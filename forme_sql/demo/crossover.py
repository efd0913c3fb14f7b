"""A crossover with a baseline week."""

import numpy as np

_USERS = 12_000
_WEEK = np.timedelta64(7 * 24 * 3600, "s")
_START = np.datetime64("2026-03-02T00:00:00")
_EXPERIMENT = """\
name: checkout_button
unit: user_id
control: control

events: {file: events.csv, time: event_ts}
assignments: {file: assignments.csv, group: bucket}

groups:
  TC: {variants: [treatment, control]}
  CT: {variants: [control, treatment]}

periods:
  - {name: before, start: 2026-03-02, end: 2026-03-09, role: baseline}
  - {name: week1, start: 2026-03-09, end: 2026-03-16}
  - {name: week2, start: 2026-03-16, end: 2026-03-23}

metrics:
  revenue_per_user: SUM(revenue) / UNITS()
  click_through: SUM(clicks) / SUM(pageviews)
  pages_per_visit: AVG(pageviews)
  latency_ms: {sql: AVG(latency_ms), better: lower}
"""


def files() -> dict[str, str]:
    """The treatment truly adds 6% to revenue, 3% to click-through and 1% to latency."""
    # Unlike Generator, RandomState gives the same numbers in every NumPy release.
    random = np.random.RandomState(8)
    first = random.rand(_USERS) < 0.5
    activity = random.gamma(2.0, 1.5, _USERS)
    spend, interest = random.gamma(3.0, 4.0, _USERS), random.beta(3, 12, _USERS)
    slowness = random.gamma(9.0, 35.0, _USERS)
    device = random.choice(["desktop", "phone", "tablet"], _USERS, p=[0.35, 0.55, 0.1])
    events = ["user_id,event_ts,pageviews,clicks,revenue,latency_ms"]
    for week, treated in enumerate([np.zeros(_USERS, bool), first, ~first]):
        user = np.repeat(np.arange(_USERS), random.poisson(activity))
        size, lift = len(user), treated[user]
        time = _START + week * _WEEK + (random.rand(size) * _WEEK).astype("timedelta64[s]")
        pages = 1 + random.poisson(4, size)
        clicks = random.binomial(pages, np.minimum(interest[user] * (1 + 0.03 * lift), 1))
        revenue = (random.rand(size) < 0.4) * spend[user] * (1 + 0.06 * lift)
        latency = slowness[user] * random.gamma(25, 0.04, size) * (1 + 0.01 * lift)
        events += [
            f"{u + 1},{str(t).replace('T', ' ')},{p},{c},{r:.2f},{ms:.0f}"
            for u, t, p, c, r, ms in zip(user, time, pages, clicks, revenue, latency, strict=True)
        ]
    assignments = ["user_id,bucket,device"]
    assignments += [f"{u + 1},{'TC' if first[u] else 'CT'},{device[u]}" for u in range(_USERS)]
    return {
        "experiment.yml": _EXPERIMENT,
        "events.csv": "\n".join(events) + "\n",
        "assignments.csv": "\n".join(assignments) + "\n",
    }
