// Keeps parts of a page up to date. The server renders and escapes all HTML, so this builds none.
"use strict";

// In milliseconds: the least and the greatest wait before a part is asked for again.
const LEAST_WAIT = 600;
const GREATEST_WAIT = { quick: 800, slow: 60000 };
// A part waits this many times as long as it took, so that watching leaves the processor to the run.
const REST = 20;
// The positions of a slider whose variable has no steps of its own.
const SLIDER_STEPS = 200;

// Make `old` like `fresh` while keeping its nodes, and with them the focus, the scroll positions,
// the ticked boxes and the open details. A child with an id is matched by that.
function patchChildren(old, fresh) {
  const wanted = [...fresh.childNodes];
  const ids = new Set(wanted.map((node) => node.id));
  const byId = new Map();
  for (const child of [...old.children].filter((child) => child.id)) {
    if (ids.has(child.id)) byId.set(child.id, child);
    else child.remove();
  }
  let next = old.firstChild;
  for (const node of wanted) {
    const fits = next && !next.id && next.nodeName === node.nodeName;
    const kept = node.id ? byId.get(node.id) : fits ? next : null;
    // Moving a node would take the focus from it, so what has no id makes way instead.
    while (kept && next !== kept && !next.id) {
      next = next.nextSibling;
      next.previousSibling.remove();
    }
    if (kept && kept === next) next = next.nextSibling;
    else old.insertBefore(kept || node, next);
    if (kept) patch(kept, node);
  }
  while (next) {
    const spare = next;
    next = next.nextSibling;
    spare.remove();
  }
}

function patch(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  if (old.nodeType !== Node.ELEMENT_NODE) {
    old.nodeValue = fresh.nodeValue;
    return;
  }
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (name === "open" || value === old.getAttribute(name)) continue;
    if (value === null) old.removeAttribute(name);
    else old.setAttribute(name, value);
  }
  patchChildren(old, fresh);
}

// Fetch a part into an element, unless the server says that it is still the version `seen`.
async function load(element, address, seen = "") {
  const url = new URL(address, location);
  url.searchParams.set("seen", seen);
  let response, html;
  try {
    response = await fetch(url);
    html = await response.text();
  } catch {
    response = null;
  }
  document.getElementById("offline").hidden = Boolean(response?.ok);
  if (response?.status !== 200) return seen;
  const fresh = document.createElement("template");
  fresh.innerHTML = html;
  patchChildren(element, fresh.content);
  return response.headers.get("X-Version") ?? "";
}

// A wait ends early when the run changes its state, or when the page is shown again.
const changes = new EventTarget();
document.addEventListener("visibilitychange", () => changes.dispatchEvent(new Event("change")));

async function follow(element) {
  const isSlow = "slow" in element.dataset;
  const state = () => element.querySelector("[data-state]")?.dataset.state;
  let seen = "";
  let isOverdue = false;
  let wake = () => {};
  changes.addEventListener("change", () => {
    isOverdue = true;
    wake();
  });
  for (let wait = isSlow ? 0 : LEAST_WAIT, isFirst = true; ; isFirst = false) {
    if (!isOverdue) await new Promise((resolve) => setTimeout((wake = resolve), wait));
    isOverdue = false;
    wait = LEAST_WAIT;
    if (document.hidden) continue;
    const [began, before] = [performance.now(), state()];
    seen = await load(element, element.dataset.live, seen);
    if (state() !== before) changes.dispatchEvent(new Event("change"));
    // The first answer also waited for the server's imports.
    const rest = isFirst ? 0 : REST * (performance.now() - began);
    wait = Math.min(Math.max(rest, LEAST_WAIT), GREATEST_WAIT[isSlow ? "slow" : "quick"]);
  }
}

// Show the outcome of a form as it changes. Only one request is under way, and the last one counts.
function updateFrom(form) {
  const target = document.getElementById(form.dataset.updates);
  let isBusy = false;
  let isStale = false;
  async function update() {
    isStale = true;
    if (isBusy) return;
    isBusy = true;
    // An old cost must not be agreed to while the new one is on its way.
    for (const button of target.querySelectorAll("button")) button.disabled = true;
    while (isStale) {
      isStale = false;
      await load(target, `${form.dataset.from}?${new URLSearchParams(new FormData(form))}`);
    }
    isBusy = false;
  }
  form.addEventListener("input", update);
  form.addEventListener("reset", () => setTimeout(update));
  form.addEventListener("submit", (event) => event.preventDefault());
}

// Tie a slider to the number beside it, which is what the form sends.
function tie(slider) {
  const number = slider.nextElementSibling;
  const [low, high, step] = [number.min, number.max, number.step].map(Number);
  const [warp, unwarp] = "log" in slider.dataset ? [Math.log, Math.exp] : [Number, Number];
  // An arrow key must always move the value, which on a logarithmic scale of steps it might not.
  const byStep = step && (warp === Number || (high - low) / step <= SLIDER_STEPS);
  const span = warp(high) - warp(low);
  slider.max = byStep ? Math.floor((high - low) / step + 1e-9) : SLIDER_STEPS;

  function moveSlider() {
    const value = Number(number.value);
    slider.value = byStep ? (value - low) / step : (SLIDER_STEPS * (warp(value) - warp(low))) / span;
    slider.setAttribute("aria-valuetext", number.value);
  }
  slider.addEventListener("input", () => {
    const at = Number(slider.value);
    let value = byStep ? low + at * step : unwarp(warp(low) + (span * at) / SLIDER_STEPS);
    if (step) value = low + step * Math.min(Math.round((value - low) / step), Math.floor((high - low) / step + 1e-9));
    const spare = warp === Number ? Math.log10(Math.max(Math.abs(value) / (high - low), 1)) : 0;
    const digits = step ? 15 : Math.min(4 + Math.ceil(spare), 15);
    number.value = Math.min(Math.max(Number(value.toPrecision(digits)), low), high);
    slider.setAttribute("aria-valuetext", number.value);
  });
  number.addEventListener("input", moveSlider);
  number.form.addEventListener("reset", () => setTimeout(moveSlider));
  moveSlider();
}

document.querySelectorAll("input[type=range]").forEach(tie);
document.querySelectorAll("form[data-updates]").forEach(updateFrom);
document.querySelectorAll("[data-live]").forEach(follow);
