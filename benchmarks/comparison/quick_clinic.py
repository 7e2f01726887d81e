"""The clinic example's simulator without SimPy: the same outputs for a seed, in far less time.

The comparison needs over 100,000 of its replications. Each queue is first come, first served, so
its waits follow from one pass over its patients. A test holds this to the example's own results.
"""

import heapq
import random
import sys
from pathlib import Path
from statistics import fmean

EXAMPLE = Path(__file__).parents[2] / "examples" / "clinic"
sys.path.append(str(EXAMPLE))
import clinic  # noqa: E402


def serve(design, role, visits):
    """For (time joined, needs) in order of joining: the total wait, and (time done, needs)."""
    shifts = [
        [index * clinic.SHIFT_MINUTES] * design[f"{role}_{shift}"]
        for index, shift in enumerate(clinic.SHIFTS)
    ]
    on_duty, waited, done = 0, 0.0, []
    for joined, needs in visits:
        start = max(joined, shifts[on_duty][0])
        while on_duty < len(shifts) - 1 and start >= (on_duty + 1) * clinic.SHIFT_MINUTES:
            on_duty += 1
            start = max(joined, shifts[on_duty][0])
        heapq.heapreplace(shifts[on_duty], start + needs[role])
        waited += start - joined
        done.append((start + needs[role], needs))
    return waited, done


def simulate(design, seed):
    rng, patients, nurse_wait, doctor_wait, overtimes = random.Random(seed), 0, 0.0, 0.0, []
    for _day in range(3):
        for_nurses, nursed = serve(design, "nurses", clinic.draw_day(rng))
        onward = sorted((visit for visit in nursed if "doctors" in visit[1]), key=lambda v: v[0])
        for_doctors, treated = serve(design, "doctors", onward)
        patients += len(nursed)
        nurse_wait += for_nurses
        doctor_wait += for_doctors
        closed = max(time for time, _ in nursed + treated)
        overtimes.append(max(0.0, closed - len(clinic.SHIFTS) * clinic.SHIFT_MINUTES))
    return {
        "cost": clinic.wages(design) + clinic.OVERTIME_PER_MINUTE * fmean(overtimes),
        "wait": (nurse_wait + doctor_wait) / patients,
        "nurse_wait": nurse_wait / patients,
        "doctor_wait": doctor_wait / patients,
        "overtime": fmean(overtimes),
    }
