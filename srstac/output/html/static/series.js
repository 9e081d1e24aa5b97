/* A series: the time control, and the curve of a band or an index at the point. */

const PLAY_STEP_MS = 450;
const CURVE_HEIGHT_PX = 170;
const CURVE_MARGINS_PX = { left: 46, right: 10, top: 10, bottom: 24 };

function svgElement(tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

/* Round values that span a range in a few equal steps. */
function ticksAround(low, high) {
  const step = roundLength((high - low || Math.abs(high) || 1) / 1.5);
  const first = Math.floor(low / step);
  const count = Math.max(Math.ceil(high / step) - first, 1) + 1;
  return Array.from({ length: count }, (_, index) => (first + index) * step);
}

class Timeline {
  constructor(scene, data, probe, onDate) {
    Object.assign(this, { dates: data.dates, layers: data.layers, probe, onDate });
    this.find = (selector) => scene.querySelector(selector);
    this.range = this.find(".time input");
    this.chart = this.find(".curve svg");
    this.range.addEventListener("input", () => this.choose(this.index));
    for (const button of scene.querySelectorAll(".time [data-step]")) {
      button.addEventListener("click", () => this.choose(this.index + Number(button.dataset.step)));
    }
    this.find(".play").addEventListener("click", () => this.play(!this.timer));
    this.chart.addEventListener("click", (event) => this.choose(this.nearestTo(event)));
    this.find(".curve select").addEventListener("change", () => this.drawCurve());
    probe.onPin = () => this.drawCurve();
    new ResizeObserver(() => this.drawCurve()).observe(this.chart);
  }

  get index() {
    return this.range.valueAsNumber;
  }

  get date() {
    return this.dates[this.index];
  }

  choose(index) {
    this.play(false);
    this.show(index);
  }

  show(index) {
    this.range.value = index;
    this.range.setAttribute("aria-valuetext", this.date.label);
    this.find(".now").textContent = this.date.label;
    this.onDate();
    this.drawCurve();
  }

  play(isOn) {
    clearInterval(this.timer);
    const next = () => this.show((this.index + 1) % this.dates.length);
    this.timer = isOn && setInterval(next, PLAY_STEP_MS);
    this.find(".play").textContent = isOn ? "Pause" : "Play";
  }

  /* A date's place across the chart, in its pixels. */
  xOf(date) {
    const [first, last] = [this.dates[0].seconds, this.dates.at(-1).seconds];
    const { left, right } = CURVE_MARGINS_PX;
    return left + ((this.chart.clientWidth - left - right) * (date.seconds - first)) / (last - first);
  }

  nearestTo(event) {
    const x = event.clientX - this.chart.getBoundingClientRect().x;
    const distances = this.dates.map((date) => Math.abs(this.xOf(date) - x));
    return distances.indexOf(Math.min(...distances));
  }

  /* Resolves to what each date that has data shows at the point. */
  async samples(name) {
    const point = this.probe.point;
    const sample = async (date) => {
      const plane = await Plane.of(date.curves[name]);
      const isFilled = (await Plane.of(this.layers[date.key].filled))?.at(point) > 0;
      return { date, value: plane?.at(point), text: plane?.textAt(point), isFilled };
    };
    return (await Promise.all(this.dates.map(sample))).filter(({ text }) => text);
  }

  async drawCurve() {
    const { value: name, dataset } = this.find(".curve select").selectedOptions[0];
    const drawing = (this.drawing = Symbol());
    const samples = await this.samples(name);
    if (drawing !== this.drawing) return;
    const now = samples.find(({ date }) => date === this.date);
    const value = now ? withUnits(now.text, dataset.units) : "no data";
    this.find(".curve .value").textContent = `${this.date.label}: ${value}.`;
    const summary = `${name} at the point, on ${samples.length} of ${this.dates.length} dates`;
    this.chart.setAttribute("aria-label", summary);
    this.chart.replaceChildren(...this.timeAxis(), ...(samples.length ? this.marks(samples) : []));
  }

  timeAxis() {
    const { top, bottom } = CURVE_MARGINS_PX;
    const label = (date, anchor, text) =>
      svgElement("text", { x: this.xOf(date), y: CURVE_HEIGHT_PX - 4, "text-anchor": anchor }, text);
    const [first, last] = [this.dates[0], this.dates.at(-1)];
    return [
      svgElement("path", { class: "today", d: `M${this.xOf(this.date)} ${top}V${CURVE_HEIGHT_PX - bottom}` }),
      label(first, "start", first.label.split(" to ")[0]),
      label(last, "end", last.label.split(" to ").at(-1)),
    ];
  }

  marks(samples) {
    const { left, right, top, bottom } = CURVE_MARGINS_PX;
    const values = samples.map(({ value }) => value);
    const ticks = ticksAround(Math.min(...values), Math.max(...values));
    const pxPerUnit = (CURVE_HEIGHT_PX - top - bottom) / (ticks.at(-1) - ticks[0]);
    const yOf = (value) => top + (ticks.at(-1) - value) * pxPerUnit;
    const rules = ticks.flatMap((tick) => [
      svgElement("path", { class: "rule", d: `M${left} ${yOf(tick)}H${this.chart.clientWidth - right}` }),
      svgElement("text", { x: left - 8, y: yOf(tick) + 4, "text-anchor": "end" }, rounded(tick, 6)),
    ]);
    const points = samples.map(({ date, value }) => `${this.xOf(date)},${yOf(value)}`).join(" ");
    const dots = samples.map(({ date, value, text, isFilled }) => {
      const r = date === this.date ? 5.5 : 2.5;
      const dot = svgElement("circle", { cx: this.xOf(date), cy: yOf(value), r });
      dot.classList.toggle("hollow", isFilled);
      dot.append(svgElement("title", {}, `${date.label}: ${text}`));
      return dot;
    });
    return [...rules, svgElement("polyline", { points }), ...dots];
  }
}
