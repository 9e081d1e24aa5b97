/* The layer that lies over the picture, its legend, and the values at a point. */

// From night blue to yellow. Lightness rises steadily, so it reads without colour vision.
const RAMP_STOPS = [[20, 18, 82], [104, 32, 140], [196, 60, 112], [248, 136, 54], [250, 240, 80]];
const RAMP_LEVELS = 256;
const PIN_STEP_PX = 10; // on the screen
const FIRST_PIN_OFFSET_PX = [70, -50]; // from the middle, where the divider's knob is

const RAMP = Array.from({ length: RAMP_LEVELS }, (_, level) => {
  const place = (level / (RAMP_LEVELS - 1)) * (RAMP_STOPS.length - 1);
  const below = Math.min(Math.floor(place), RAMP_STOPS.length - 2);
  const [from, to] = RAMP_STOPS.slice(below);
  return [...from.map((part, index) => part + (to[index] - part) * (place - below)), 255];
});

/* Paints values on a legend's scale. Few frames are the ones to doubt, so support runs backwards. */
function paint(canvas, [width, height], valueAt, { name, low, high }) {
  Object.assign(canvas, { width, height });
  const image = new ImageData(width, height);
  for (let index = 0; index < width * height; index++) {
    const value = valueAt(index);
    if (Number.isNaN(value)) continue;
    const share = clamp((value - low) / (high - low || 1), 0, 1);
    const doubt = name === "support" ? 1 - share : share;
    image.data.set(RAMP[Math.round(doubt * (RAMP_LEVELS - 1))], 4 * index);
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
}

function withUnits(text, units) {
  const isOne = text === "1" && ["frames", "days"].includes(units);
  return `${text} ${isOne ? units.slice(0, -1) : units}`.trim();
}

class Probe {
  constructor(scene, data, viewer) {
    Object.assign(this, { data, viewer, layers: {}, onPin: () => {} });
    this.find = (selector) => scene.querySelector(selector);
    const middle = viewer.centreOf(viewer.main);
    this.point = this.inside(middle.map((at, axis) => at + FIRST_PIN_OFFSET_PX[axis] / viewer.home));
    viewer.onDraw = () => this.placePin();
    viewer.onPick = (point) => this.pin(point);
    viewer.main.addEventListener("pointermove", (event) => {
      if (event.pointerType === "mouse") this.hover(viewer.pointAt(event));
    });
    viewer.main.addEventListener("pointerleave", () => this.hover(undefined));
    viewer.main.addEventListener("keydown", (event) => this.onKey(event));
    this.find(".pills").addEventListener("change", () => this.showLayer());
    const opacity = this.find(".opacity input");
    const fade = () => (this.find(".overlay").style.opacity = opacity.value / 100);
    opacity.addEventListener("input", fade);
    fade();
    this.placePin();
  }

  get chosen() {
    return this.data.legends[this.find(".pills :checked").value];
  }

  /* Takes the layers of the result or the date with this key. */
  async describe(key) {
    this.key = key;
    const packed = Object.entries(this.data.layers[key]);
    const planes = await Promise.all(packed.map(async ([name, x]) => [name, await Plane.of(x)]));
    if (key !== this.key) return;
    this.layers = Object.fromEntries(planes);
    this.showLayer();
  }

  showLayer() {
    const legend = this.chosen;
    const plane = this.layers[legend?.name];
    const overlay = this.find(".overlay");
    overlay.hidden = !plane;
    this.find(".legend").hidden = !legend;
    if (legend) this.drawLegend(legend, plane);
    if (plane) {
      paint(overlay, [plane.width, plane.height], (index) => plane.value(index), legend);
      overlay.style.width = `${plane.width * plane.blockPx}px`;
    }
    this.readOut();
  }

  drawLegend(legend, plane) {
    const { name, low, high, units, meaning } = legend;
    const isCount = name === "support";
    const steps = isCount ? high - low + 1 : RAMP_LEVELS;
    const valueAt = (index) => low + ((high - low) * index) / (steps - 1 || 1);
    paint(this.find(".legend canvas"), [steps, 1], valueAt, legend);
    const isCut = !isCount && low !== 0;
    const ends = [`${isCut ? "≤ " : ""}${rounded(low, 3)}`, `${isCount ? "" : "≥ "}${rounded(high, 3)}`];
    const labels = [ends[0], units, ends[1]];
    labels.forEach((text, index) => (this.find(".ends").children[index].textContent = text));
    this.find(".meaning").textContent = plane ? meaning : "This result has no such layer.";
  }

  inside(point) {
    const sizes = [this.data.width, this.data.height];
    return point.map((at, axis) => clamp(Math.floor(at), 0, sizes[axis] - 1) + 0.5);
  }

  pin(point) {
    this.point = this.inside(point);
    this.hovered = undefined;
    this.placePin();
    this.readOut();
    this.onPin();
  }

  hover(point) {
    this.hovered = point && this.inside(point);
    this.readOut();
  }

  placePin() {
    const [left, top] = this.viewer.placeOf(this.point);
    this.find(".pin").style.translate = `${left}px ${top}px`;
  }

  onKey(event) {
    if (event.target !== this.viewer.main) return;
    const direction = event.shiftKey && ARROWS[event.key];
    if (event.key === "Enter") {
      this.pin(this.viewer.centreOf(this.viewer.main));
    } else if (direction) {
      event.preventDefault();
      const step = Math.ceil(PIN_STEP_PX / this.viewer.magnification);
      this.pin(this.point.map((at, axis) => at + direction[axis] * step));
      this.viewer.reveal(this.point);
    }
  }

  /* Lists the place, the layers that tell of trust, and the layer that is shown. */
  readOut() {
    const point = this.hovered ?? this.point;
    const rows = [[this.hovered ? "Under the pointer" : "At the point", this.placeInWords(point)]];
    for (const legend of Object.values(this.data.legends)) {
      if (!legend.tells_of_trust && legend !== this.chosen) continue;
      const text = this.layers[legend.name]?.textAt(point);
      const sign = legend.name === "uncertainty" ? "± " : "";
      rows.push([legend.label, text ? sign + withUnits(text, legend.units) : "no data"]);
    }
    const cell = (tag, textContent) => Object.assign(document.createElement(tag), { textContent });
    const cells = rows.flatMap(([term, value]) => [cell("dt", term), cell("dd", value)]);
    this.find(".readout").replaceChildren(...cells);
  }

  placeInWords([x, y]) {
    const { ground, origin, width, height } = this.data;
    if (!ground) return `column ${origin[0] + Math.floor(x)}, row ${origin[1] + Math.floor(y)}`;
    const lat = interpolated(ground.lats, x / width, y / height);
    const lon = ((interpolated(ground.lons, x / width, y / height) + 540) % 360) - 180;
    const spelt = (degrees, signs) => `${Math.abs(degrees).toFixed(5)}° ${signs[degrees < 0 ? 1 : 0]}`;
    return `${spelt(lat, "NS")}, ${spelt(lon, "EW")}`;
  }
}

/* The value within a square mesh, at shares of its width and its height that are under 1. */
function interpolated(mesh, across, down) {
  const along = (values, share) => {
    const place = share * (values.length - 1);
    const [from, to] = values.slice(Math.floor(place));
    return from + (to - from) * (place % 1);
  };
  return along(mesh.map((row) => along(row, across)), down);
}
