"""A walk-in clinic in SimPy. Each patient sees a nurse, and most then see a doctor."""

import math
import random
from statistics import fmean

import simpy

SHIFTS = ("morning", "midday", "evening")
SHIFT_MINUTES = 240
ARRIVALS_PER_HOUR = (12, 17, 9)
SEES_DOCTOR = 0.7
MEAN_MINUTES = {"nurses": 9, "doctors": 16}
PAY_PER_SHIFT = {"nurses": (160, 160, 190), "doctors": (380, 380, 450)}
OVERTIME_PER_MINUTE = 6


def draw_day(rng):
    """Each patient's arrival and needs. Drawing them first gives every plan the same day."""

    def minutes(role):
        return rng.lognormvariate(math.log(MEAN_MINUTES[role]) - 0.5**2 / 2, 0.5)

    patients = []
    for shift, rate in enumerate(ARRIVALS_PER_HOUR):
        time = shift * SHIFT_MINUTES
        while (time := time + rng.expovariate(rate / 60)) < (shift + 1) * SHIFT_MINUTES:
            needs = {"nurses": minutes("nurses")}
            if rng.random() < SEES_DOCTOR:
                needs["doctors"] = minutes("doctors")
            patients.append((time, needs))
    return patients


def staff_member(env, queue, shift):
    """See patients until the shift ends. The last shift stays until everyone has been seen."""
    yield env.timeout(shift * SHIFT_MINUTES)
    end = env.timeout(SHIFT_MINUTES) if shift < len(SHIFTS) - 1 else env.event()
    while not end.processed:
        with queue.get() as call:
            yield call | end
            if not call.triggered:
                return
        minutes, seen = call.value
        yield env.timeout(minutes)
        seen.succeed()


def patient(env, queues, arrival, needs, waits):
    """Queue for each kind of staff in turn, and note the time spent waiting."""
    yield env.timeout(arrival)
    for role, minutes in needs.items():
        joined, seen = env.now, env.event()
        queues[role].put((minutes, seen))
        yield seen
        waits[role].append(env.now - joined - minutes)


def wages(design):
    """The day's pay without overtime."""
    return sum(
        design[f"{role}_{shift}"] * pay
        for role, rates in PAY_PER_SHIFT.items()
        for shift, pay in zip(SHIFTS, rates, strict=True)
    )


def simulate(design, seed):
    """Three days: the mean daily cost, the mean wait per patient, and the parts of each."""
    rng, waits, overtimes = random.Random(seed), {"nurses": [], "doctors": []}, []
    for _day in range(3):
        env = simpy.Environment()
        queues = {role: simpy.Store(env) for role in waits}
        for role, queue in queues.items():
            for index, shift in enumerate(SHIFTS):
                for _ in range(design[f"{role}_{shift}"]):
                    env.process(staff_member(env, queue, index))
        for arrival, needs in draw_day(rng):
            env.process(patient(env, queues, arrival, needs, waits))
        env.run()
        overtimes.append(max(0.0, env.now - len(SHIFTS) * SHIFT_MINUTES))
    patients = len(waits["nurses"])
    nurse_wait, doctor_wait = sum(waits["nurses"]) / patients, sum(waits["doctors"]) / patients
    return {
        "cost": wages(design) + OVERTIME_PER_MINUTE * fmean(overtimes),
        "wait": nurse_wait + doctor_wait,
        "nurse_wait": nurse_wait,
        "doctor_wait": doctor_wait,
        "overtime": fmean(overtimes),
    }
