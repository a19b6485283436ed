"use strict";

const POLL_MS = 400;
const PATIENCE_MS = 6000; // for one answer
const OLD_SECONDS = 4; // older data is not shown as the flight's state
const SLOW_MS = 900; // after an answer that took longer, it asks for less detail
const QUICK_MS = 350; // and after a quicker one, for more
const MOST_DETAIL = 4;
const ROWS_AT_ONCE = 20;
const COPIED_MS = 1500;
const MOST_LABELS = 40;
const FINGER_PIXELS = 24;

const $ = id => document.getElementById(id);
const main = document.querySelector("main");
const link = { viewer: 1 + Math.floor(Math.random() * 1e9), detail: 1, failures: 0 };
let flight = null; // all that is known of the flight that answered last

// Words and elements. Whatever a user wrote goes in as text, never as markup.

const number = value => value.toLocaleString("en", { maximumSignificantDigits: value < 100 ? 3 : 21 });
const count = (value, what) => `${number(value)} ${what}${value === 1 ? "" : "s"}`;
const sentence = text => /^[a-z]+ /.test(text) ? text[0].toUpperCase() + text.slice(1) : text;

function percent(share) {
  return share > 0 && share < 0.005 ? "<1%" : `${Math.round(100 * share)}%`;
}

function duration(seconds) {
  if (seconds < 100) return `${Math.round(seconds)} s`;
  return seconds < 6000 ? `${Math.round(seconds / 60)} min` : `${number(Math.round(seconds / 3600))} h`;
}

// Text that has not changed is left alone, or a selection in it would be lost.
function write(element, text, className) {
  if (element.textContent !== text) element.textContent = text;
  if (className !== undefined) element.className = className;
}

function make(tag, ...children) {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}

function set(element, attributes) {
  for (const name in attributes) element.setAttribute(name, attributes[name]);
  return element;
}

const shape = (tag, attributes) => set(document.createElementNS($("plan").namespaceURI, tag), attributes);

function colourOf(name) {
  return `rgb(${flight.state.classes.find(each => each.name === name)?.colour ?? [0, 0, 0]})`;
}

// The state, and its age

// A sleeping phone stops the steady clock, and the other can be set back. So both are read.
const clocks = () => [performance.now(), Date.now()];
const secondsSince = then => Math.max(...clocks().map((now, n) => now - then[n])) / 1000;

function showHealth() {
  if (!flight) return write($("title"), link.failures ? "No contact" : "Connecting");
  const { state } = flight, age = secondsSince(flight.askedAt) + state.age;
  const isOld = !state.is_over && (age > OLD_SECONDS || link.failures > 1);
  const saved = `${count(state.lines_saved, "line")} saved`;
  let detail = saved;
  if (isOld) detail = `All below is ${duration(age)} old`;
  else if (state.is_over) detail = `${saved}. Ended ${duration(secondsSince(flight.endedAt))} ago`;
  else if (state.trouble) detail = state.trouble;
  else if (state.disk_minutes !== null) detail = `${saved}. Disk: ${duration(60 * state.disk_minutes)}`;
  $("health").className = isOld ? "old" : state.tone;
  write($("title"), isOld ? "No contact" : state.title);
  write($("detail"), detail);
  main.classList.toggle("old", isOld);
  main.classList.toggle("still", !state.is_flowing && !state.is_over);

  const now = share => isOld || share === null ? "–" : percent(share);
  write($("rate"), isOld || state.is_over ? "–" : number(state.lines_per_second));
  write($("lost"), number(state.lines_dropped), state.lines_dropped ? "wrong" : "");
  write($("bad"), now(state.bad_share));
  write($("unknown"), now(state.unknown_share));
  $("alarms").querySelectorAll("small").forEach((element, n) =>
    write(element, `began ${duration(state.alarms[n].age + secondsSince(flight.askedAt))} ago`));
}

function showAlarms({ alarms, error }) {
  const card = (severity, heading, long) =>
    set(make("li", make("h3", ...heading), make("p", sentence(long))), { class: severity });
  $("alarms").replaceChildren(
    ...error ? [card("critical", ["The flight failed"], error)] : [],
    ...alarms.map(alarm => card(alarm.severity, [alarm.short, " ", make("small")], alarm.long)));
}

// The ground and the exposure

function showPictures({ pictures, classes }) {
  if (!pictures) return;
  for (const id of ["colour", "classes"]) {
    Object.assign($(id), { src: pictures[id], hidden: false }).style.height = `${100 * pictures.height}%`;
  }
  write($("span"), `Cover of these ${count(pictures.lines, "line")} (newest on top)`);
  $("legend").replaceChildren(...[...classes, { name: "Unclassified", colour: [0, 0, 0] }].map(
    ({ name, colour }, n) => make(
      "li",
      set(make("i"), { style: `background: rgb(${colour})` }),
      make("span", name, " ", make("b", pictures.shares[n] ? percent(pictures.shares[n]) : "")))));
}

function showSpectrum({ spectrum }) {
  $("light").style.visibility = spectrum ? "" : "hidden";
  if (!spectrum) return;
  const { mean, peak, nm, highest, level, saturated } = spectrum;
  const top = 1.08 * Math.max(level ?? 0, highest, 1e-9);
  const path = values => values.map((value, n) => {
    if (value === null) return "";
    const point = `${100 * n / Math.max(values.length - 1, 1)},${100 - 100 * value / top}`;
    return (values[n - 1] ?? null) === null ? `M${point}h0` : `L${point}`;
  }).join("");
  set($("mean"), { d: path(mean) });
  set($("peak"), { d: path(peak) });
  set($("full"), { d: level ? path([level, level]) : "" });
  write($("range"), `peak (blue) and mean, ${nm ? `${Math.round(nm[0])}–${Math.round(nm[1])} nm` : "by band"}`);

  let text = `Peak at ${number(highest)}. The saturation level is unknown.`;
  if (level) {
    const full = `${number(level)}${spectrum.is_guess ? ", a guess: set 'saturation'" : ""}`;
    const reading = saturated
      ? `${percent(saturated)} of the line is saturated` : `Peak at ${percent(highest / level)} of saturation`;
    text = `${reading} (${full})`;
  }
  write($("exposure"), text, spectrum.is_overexposed ? "wrong" : "");
}

// The list of finds. A row moves only when the operator asks: new ones go to the end, or wait.

function takeFinds({ changed, kept, thumbnails, revision, has_more }) {
  for (const find of changed) flight.finds.set(find.number, find);
  const wanted = new Set(kept.flatMap(
    ([first, last]) => Array.from({ length: last - first + 1 }, (_, n) => first + n)));
  for (const held of [flight.finds, flight.thumbnails]) {
    for (const key of held.keys()) if (!wanted.has(key)) held.delete(key);
  }
  for (const key in thumbnails) flight.thumbnails.set(Number(key), thumbnails[key]);
  flight.revision = revision;
  if (!has_more && !flight.isLoaded) {
    flight.isLoaded = true;
    sortAgain();
  }
}

function chosenFinds() {
  const name = $("chosen").value, key = $("order").value;
  return [...flight.finds.values()]
    .filter(find => !name || find.name === name).sort((a, b) => b[key] - a[key]);
}

function sortAgain() {
  flight.rows.clear();
  flight.room = ROWS_AT_ONCE;
  flight.sortedUpTo = Math.max(0, ...flight.finds.keys());
  $("finds").replaceChildren();
}

function copy(row) {
  // Browsers keep their newer clipboard from pages that are not served securely.
  getSelection().selectAllChildren(row.querySelector(".place"));
  if (!document.execCommand("copy")) return;
  getSelection().removeAllRanges();
  const button = row.querySelector("button");
  write(button, "Copied");
  setTimeout(write, COPIED_MS, button, "Copy");
}

function addRow(find) {
  const row = $("find").content.firstElementChild.cloneNode(true);
  row.id = `find-${find.number}`;
  row.querySelector("i").style.background = colourOf(find.name);
  row.querySelector("button").onclick = () => copy(row);
  row.onclick = () => {
    flight.selected = find.number;
    showFinds();
  };
  flight.rows.set(find.number, row);
  $("finds").append(row);
}

function fillRow(row, key) {
  const find = flight.finds.get(key), part = selector => row.querySelector(selector);
  row.className = !find ? "gone" : key === flight.selected ? "selected" : "";
  part("button").hidden = !find?.coordinates;
  if (!find) return write(part(".place"), "Joined to another find, or given up for a better.", "place");
  write(part("span"), `#${key} ${find.name}`);
  write(part(".size"), `${number(find.pixels)} px, confidence ${find.confidence.toFixed(2)}`);
  write(part(".when"), `${find.leg ? `Leg ${find.leg}, line` : "Line"} ${number(find.line)}`);
  if (find.coordinates) write(part(".place"), find.coordinates, "place known");
  else write(part(".place"), find.why_unplaced ? `No place: ${find.why_unplaced}` : "No place", "place");
  const thumbnail = flight.thumbnails.get(key);
  if (thumbnail && part("img").src !== thumbnail) part("img").src = thumbnail;
}

function showChoices() {
  const options = $("chosen").options, counts = new Map([...options].map(option => [option.value, 0]));
  for (const { name } of flight.finds.values()) counts.set(name, (counts.get(name) ?? 0) + 1);
  counts.set("", flight.finds.size);
  [...counts].forEach(([name, total], n) => {
    if (!options[n]) options.add(new Option("", name));
    write(options[n], name ? `${number(total)} × ${name}` : count(total, "find"));
  });
}

function showFinds() {
  const chosen = chosenFinds();
  showChoices();
  for (const find of chosen) {
    if (flight.rows.size < flight.room && !flight.rows.has(find.number)) addRow(find);
  }
  flight.rows.forEach(fillRow);
  const fresh = chosen.filter(find => find.number > flight.sortedUpTo).length;
  write($("fresh"), flight.isLoaded ? `${fresh || "No"} new` : "Loading");
  $("fresh").disabled = !fresh;
  const unlisted = chosen.filter(find => !flight.rows.has(find.number)).length;
  write($("more"), `Show more (${number(unlisted)} left)`);
  $("more").hidden = !unlisted;
  $("none").hidden = flight.rows.size > 0;
  showPlan(chosen.filter(find => find.point));
}

function lackingThumbnails() {
  return [...flight.rows.keys()].filter(key => flight.finds.has(key) && !flight.thumbnails.has(key));
}

// The plan, drawn in the screen's own pixels

function showPlan(placed) {
  const { track } = flight.state.finds;
  const points = [...track, ...[...flight.finds.values()].flatMap(find => find.point ? [find.point] : [])];
  $("plan").toggleAttribute("hidden", !flight.state.finds.has_plan);
  if (!points.length) return;
  const { width, height } = $("plan").getBoundingClientRect();
  const [across, down] = [0, 1].map(axis => {
    const values = points.map(point => point[axis]), low = Math.min(...values), high = Math.max(...values);
    return { middle: (low + high) / 2, span: high - low };
  });
  const metres = Math.max(across.span / (width - 50), down.span / (height - 44), 0.05); // a pixel
  const at = ([x, y]) =>
    [width / 2 + (x - across.middle) / metres, height / 2 - 8 + (y - down.middle) / metres];

  set($("track"), { points: track.map(at).join(" ") });
  const [cx, cy] = track.length ? at(track.at(-1)) : [-99, -99];
  set($("aircraft"), { cx, cy });
  const power = 10 ** Math.floor(Math.log10(80 * metres));
  const length = power * [5, 2, 1].find(factor => factor * power <= 80 * metres);
  set($("bar"), { d: `M8,${height - 14}v5h${length / metres}v-5` });
  write(set($("scale"), { x: 14 + length / metres, y: height - 8 }), `${number(length)} m, north up`);

  flight.dots = placed.map(find => ({ find, at: at(find.point) }));
  $("dots").replaceChildren(...flight.dots.map(({ find, at: [cx, cy] }) =>
    shape("circle", { cx, cy, r: placed.length > 200 ? 3 : 5, fill: colourOf(find.name) })).reverse());
  showLabels(width, height);
}

// A label is left out unless it is clear of every other label and dot. The selected one never is.
function showLabels(width, height) {
  const isSelected = dot => dot.find.number === flight.selected;
  const taken = flight.dots.map(({ at: [x, y] }) => [x - 5, y - 5, x + 5, y + 5]);
  const isClear = ([left, top, right, bottom]) =>
    left > 0 && right < width && top > 0 && bottom < height - 20
    && !taken.some(box => left < box[2] && box[0] < right && top < box[3] && box[1] < bottom);
  $("labels").replaceChildren();
  const others = flight.dots.filter(dot => !isSelected(dot)).slice(0, MOST_LABELS);
  for (const dot of [...flight.dots.filter(isSelected), ...others]) {
    const [x, y] = dot.at, text = `#${dot.find.number}`;
    const gap = isSelected(dot) ? 11 : 6, wide = 10 * text.length + 4;
    const sides = [x + gap, x - gap - wide].map(left => [left, y - 9, left + wide, y + 9]);
    const box = sides.find(isClear) ?? (isSelected(dot) && sides[x < width / 2 ? 0 : 1]);
    if (!box) continue;
    taken.push([box[0] - 4, box[1], box[2] + 4, box[3]]);
    const label = shape("text", { x: box[0] + wide / 2, y: y + 5, "text-anchor": "middle" });
    label.textContent = text;
    $("labels").append(label);
    if (isSelected(dot)) {
      label.classList.add("selected");
      $("labels").append(shape("circle", { cx: x, cy: y, r: 9 }));
    }
  }
}

function selectNearestDot(event) {
  const { left, top } = $("plan").getBoundingClientRect();
  const distance = ({ at: [x, y] }) => Math.hypot(left + x - event.clientX, top + y - event.clientY);
  const [dot] = flight.dots.filter(dot => distance(dot) < FINGER_PIXELS)
    .sort((a, b) => distance(a) - distance(b));
  flight.selected = dot?.find.number;
  if (dot && !flight.rows.has(flight.selected)) addRow(dot.find);
  showFinds();
  flight.rows.get(flight.selected)?.scrollIntoView({ block: "end" });
}

// Asking the aircraft

function startFlight(id) {
  flight = {
    id, revision: 0, finds: new Map(), thumbnails: new Map(), rows: new Map(), dots: [],
    room: ROWS_AT_ONCE, sortedUpTo: 0,
  };
  main.replaceChildren($("flight").content.cloneNode(true));
  $("chosen").onchange = $("order").onchange = $("fresh").onclick = () => {
    sortAgain();
    showFinds();
    $("watch").scrollTop = 0;
    scrollBy(0, Math.min(0, $("watch").getBoundingClientRect().top - $("health").offsetHeight));
  };
  $("more").onclick = () => {
    flight.room = flight.rows.size + ROWS_AT_ONCE;
    showFinds();
  };
  $("plan").onclick = selectNearestDot;
}

// What grows above the finds, such as an alarm, must not push them from under a finger.
function keepingFindsStill(change) {
  const top = () => $("finds")?.getBoundingClientRect().top, before = top();
  const isInSight = scrollY > 0 && flight?.state.finds && before < innerHeight;
  change();
  if (isInSight) scrollBy(0, top() - before);
}

function take(state, askedAt) {
  if (state.flight !== flight?.id) startFlight(state.flight);
  Object.assign(flight, { state, askedAt });
  if (state.is_over) flight.endedAt ??= askedAt;
  showAlarms(state);
  showPictures(state);
  showSpectrum(state);
  $("watch").hidden = !state.finds;
  main.classList.toggle("watching", Boolean(state.finds));
  if (state.finds) {
    takeFinds(state.finds);
    showFinds();
  }
}

const isBehind = () => flight.state.finds?.has_more || lackingThumbnails().length > 0;

function query() {
  const asked = { viewer: link.viewer, detail: link.detail };
  if (flight) {
    Object.assign(asked, { flight: flight.id, revision: flight.revision, thumbnails: lackingThumbnails() });
    if (flight.state.is_over && !isBehind()) asked.done = 1;
  }
  return new URLSearchParams(asked);
}

async function ask() {
  const askedAt = clocks(), patience = new AbortController();
  setTimeout(() => patience.abort(), PATIENCE_MS);
  try {
    const answer = await fetch(`state?${query()}`, { signal: patience.signal });
    const state = await answer.json(), took = 1000 * secondsSince(askedAt);
    if (took > SLOW_MS) link.detail = Math.max(link.detail - 1, 0);
    if (took < QUICK_MS) link.detail = Math.min(link.detail + 1, MOST_DETAIL);
    keepingFindsStill(() => take(state, askedAt));
    link.failures = 0;
  } catch { // what could not be drawn must not pass for the present, either
    link.failures += 1;
    link.detail = 0;
  }
  tick();
}

async function keepAsking() {
  const began = performance.now();
  if (!document.hidden) await ask();
  const isUrgent = flight && !document.hidden && !link.failures && isBehind();
  setTimeout(keepAsking, isUrgent ? 0 : began + POLL_MS - performance.now());
}

const tick = () => keepingFindsStill(showHealth);
setInterval(tick, 250);
document.addEventListener("visibilitychange", tick);
addEventListener("resize", () => flight?.state.finds && showFinds());
keepAsking();
