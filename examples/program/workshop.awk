# A year in a workshop of twelve machines that wear out, simulated event by event.
#
#     awk -v interval=40 -v crews=2 -v priority=repairs -v seed=1 -f workshop.awk
#
# A machine stops for a short service after `interval` hours of running, unless it breaks down
# first and needs a long repair. Either way it waits for a free crew, and is then as good as new.
# The last line printed is a JSON object, which is all that Simwright asks of a program.

BEGIN {
    MACHINES = 12; HOURS = 8760; NEVER = 1e18
    LIFE_SCALE = 100; LIFE_SHAPE = 3                   # Weibull, in running hours
    WORK["services"] = 4; WORK["repairs"] = 14         # mean hours of a crew's time
    PARTS["services"] = 250; PARTS["repairs"] = 1200
    CREW_WAGE = 35; LOST_OUTPUT = 60                   # both per hour

    srand(seed)
    free = crews
    for (m = 1; m <= MACHINES; m++) start_running(m)

    while (due[m = next_machine()] < HOURS) {
        advance_to(due[m])
        if (state[m] == "running") {
            state[m] = "waiting"; since[m] = now; due[m] = NEVER
            down++; count[need[m]]++
        } else {
            down--; free++
            start_running(m)
        }
        if (free > 0) send_crew()
    }
    advance_to(HOURS)

    parts = count["services"] * PARTS["services"] + count["repairs"] * PARTS["repairs"]
    cost = crews * CREW_WAGE + (parts + hours_down * LOST_OUTPUT) / HOURS
    printf "{\"cost\": %.4f, \"downtime\": %.4f, \"breakdowns\": %d, \"services\": %d}\n",
        cost, 100 * hours_down / (MACHINES * HOURS), count["repairs"], count["services"]
}

function exponential() {
    return -log(1 - 0.999999999 * rand())
}

function advance_to(time) {
    hours_down += down * (time - now)
    now = time
}

function start_running(machine,    life) {
    life = LIFE_SCALE * exponential() ^ (1 / LIFE_SHAPE)
    state[machine] = "running"
    need[machine] = life < interval ? "repairs" : "services"
    due[machine] = now + (life < interval ? life : interval)
}

function next_machine(    i, first) {
    first = 1
    for (i = 2; i <= MACHINES; i++) if (due[i] < due[first]) first = i
    return first
}

# The crew takes the kind of job that has priority, and otherwise the longest wait.
function send_crew(    i, rank, best, chosen) {
    for (i = 1; i <= MACHINES; i++) {
        if (state[i] != "waiting") continue
        rank = since[i] - (need[i] == priority ? HOURS : 0)
        if (!chosen || rank < best) { chosen = i; best = rank }
    }
    if (!chosen) return
    free--
    state[chosen] = "in hand"
    due[chosen] = now + WORK[need[chosen]] * exponential()
}
