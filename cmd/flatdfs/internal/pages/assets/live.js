// Fetches the page again and again, takes over the parts that changed, and draws the charts.
// The server does all escaping: nothing here builds markup from text.

const interval = 1500;
const shortestSpan = 30_000;
const longestSpan = 300_000;
const kinds = ["reads", "changes"];

const charts = {
  rate: { least: 10, format: (n) => Math.round(n).toLocaleString("en") },
  latency: { least: 0.1, format: (ms) => `${ms < 0.01 ? "< 0.01" : Number(ms.toPrecision(2))} ms` },
};

let last = totalsOf(document);
let points = [];

function totalsOf(page) {
  const data = page.getElementById("totals").dataset;
  const totals = { at: Number(data.at), leader: data.leader };
  for (const kind of kinds) totals[kind] = data[kind]?.split(" ").map(Number);
  return totals;
}

// Rates are differences between two readings of the leader's counters. If the leader has changed or restarted, the
// readings cannot be compared, and the chart gets a gap.
function addPoint(next) {
  if (next.at <= last.at) return;
  const point = { at: next.at, rate: {}, latency: {} };
  for (const kind of next.leader && next.leader === last.leader ? kinds : []) {
    const calls = next[kind][0] - last[kind][0];
    if (calls >= 0) point.rate[kind] = (1000 * calls) / (next.at - last.at);
    if (calls > 0) point.latency[kind] = (1000 * (next[kind][1] - last[kind][1])) / calls;
  }
  points = [...points.filter((p) => p.at >= next.at - longestSpan), point];
  last = next;
}

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 5, 10].find((step) => step * power >= value);
}

function draw(name) {
  const { least, format } = charts[name];
  const card = document.getElementById(name);
  const top = roundUp(Math.max(least, ...points.flatMap((p) => Object.values(p[name]))));
  const span = Math.max(shortestSpan, last.at - (points[0]?.at ?? last.at));
  card.querySelector(".top").textContent = format(top);
  card.querySelector(".since").textContent = `${Math.round(span / 1000)} s ago`;
  for (const kind of kinds) {
    const steps = points.map((p, i) => {
      if (p[name][kind] === undefined) return "";
      const place = `${100 - (100 * (last.at - p.at)) / span} ${100 - (100 * p[name][kind]) / top}`;
      return points[i - 1]?.[name][kind] === undefined ? `M${place}h0` : `L${place}`;
    });
    const now = points.at(-1)?.[name][kind];
    card.querySelector(`path.${kind}`).setAttribute("d", steps.join(""));
    card.querySelector(`.legend .${kind} b`).textContent = now === undefined ? "–" : format(now);
  }
}

async function refresh() {
  const reply = await fetch(location.pathname, { signal: AbortSignal.timeout(10_000) });
  const page = new DOMParser().parseFromString(await reply.text(), "text/html");
  addPoint(totalsOf(page));
  for (const part of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(part.id);
    if (!part.isEqualNode(fresh)) part.replaceChildren(...fresh.childNodes);
  }
}

for (;;) {
  Object.keys(charts).forEach(draw);
  await new Promise((resolve) => setTimeout(resolve, interval));
  document.getElementById("silent").hidden = await refresh().then(() => true, () => false);
}
