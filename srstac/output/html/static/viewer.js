/* One view of the ground, shared by all panes of a scene. */

const MAX_SCREEN_PX = 24; // to an image pixel
const FIRST_SCREEN_PX = Math.max(2 / devicePixelRatio, 1); // with less, no difference would show
const BLOCKY_FROM_PX = 4; // beyond this, smoothing would be the browser's own invention
const KEY_STEP_PX = 60;
const SCROLL_REST_MS = 300;
const CLICK_SLACK_PX = 6; // a pointer that travels further drags
const SCALEBAR_PX = 80; // at most
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/* The longest of 1, 2, 5, 10, 20 and so on that is at most this long. */
function roundLength(most) {
  const decade = 10 ** Math.floor(Math.log10(most));
  return Number((decade * ([5, 2].find((n) => n * decade <= most) ?? 1)).toPrecision(1));
}

let lastScroll = -Infinity;
addEventListener("scroll", () => (lastScroll = performance.now()), { passive: true });

class Viewer {
  constructor(scene, { width, height, ground }) {
    Object.assign(this, { scene, width, height, ground, onDraw: () => {}, onPick: () => {} });
    this.main = scene.querySelector(".slider");
    this.panes = [...scene.querySelectorAll(".pane")];
    const north = scene.querySelector(".north");
    if (ground) north.style.rotate = `${ground.northDeg}deg`;
    else north.remove();
    this.reset();
    const observer = new ResizeObserver(() => this.draw());
    for (const pane of this.panes) {
      observer.observe(pane);
      this.followPointers(pane);
      pane.addEventListener("wheel", (event) => this.onWheel(pane, event), { passive: false });
      pane.addEventListener("keydown", (event) => this.onKey(pane, event));
    }
    for (const button of scene.querySelectorAll("[data-zoom]")) {
      const factor = Number(button.dataset.zoom);
      button.addEventListener("click", () => (factor ? this.zoomBy(factor) : this.reset()));
    }
  }

  /* Screen pixels to an image pixel, at which the image's width or its height fills the slider. */
  get fits() {
    return [this.main.clientWidth / this.width, this.main.clientHeight / this.height];
  }

  /* The magnification at zoom 1. */
  get home() {
    return Math.max(...this.fits, FIRST_SCREEN_PX);
  }

  get magnification() {
    return this.zoom * this.home;
  }

  reset() {
    this.zoom = 1;
    this.centre = [this.width / 2, this.height / 2];
    this.draw();
  }

  /* The image pixel in the middle of a pane, which stops at the image's edges. */
  centreOf(pane) {
    const halves = [pane.clientWidth, pane.clientHeight].map((n) => n / 2 / this.magnification);
    return [this.width, this.height].map((size, axis) => {
      const half = Math.min(halves[axis], size / 2);
      return clamp(this.centre[axis], half, size - half);
    });
  }

  /* Where a point of the image lies in a pane, in screen pixels. */
  placeOf(point, pane = this.main) {
    const halves = [pane.clientWidth / 2, pane.clientHeight / 2];
    return this.centreOf(pane).map((at, axis) => halves[axis] + (point[axis] - at) * this.magnification);
  }

  /* The point of the image under a pointer, or undefined if that is beside it. */
  pointAt({ clientX, clientY }, pane = this.main) {
    const box = pane.getBoundingClientRect();
    const [left, top] = this.placeOf([0, 0], pane);
    const [x, y] = [clientX - box.x - left, clientY - box.y - top].map((n) => n / this.magnification);
    return x >= 0 && y >= 0 && x < this.width && y < this.height ? [x, y] : undefined;
  }

  /* Pans as little as it takes to bring a point into view. */
  reveal(point) {
    const sizes = [this.main.clientWidth, this.main.clientHeight];
    const beyond = (at, axis) => clamp(at, KEY_STEP_PX, sizes[axis] - KEY_STEP_PX) - at;
    this.panBy(this.main, ...this.placeOf(point).map(beyond));
  }

  panBy(pane, ...screenPx) {
    this.centre = this.centreOf(pane).map((at, axis) => at - screenPx[axis] / this.magnification);
    this.draw();
  }

  /* The ground under `point` (in the window's coordinates) stays where it is. */
  zoomBy(factor, pane = this.main, point = null) {
    const box = pane.getBoundingClientRect();
    const off = point ? [point[0] - box.x - box.width / 2, point[1] - box.y - box.height / 2] : [0, 0];
    const held = this.centreOf(pane).map((at, axis) => at + off[axis] / this.magnification);
    const least = Math.min(...this.fits) / this.home;
    this.zoom = clamp(this.zoom * factor, least, Math.max(MAX_SCREEN_PX / this.home, 2));
    this.centre = held.map((at, axis) => at - off[axis] / this.magnification);
    this.draw();
  }

  draw() {
    const scale = this.magnification;
    if (!this.main.clientWidth) return; // the scene is hidden
    const shown = this.panes.filter((pane) => pane.clientWidth);
    const corners = shown.map((pane) => this.placeOf([0, 0], pane));
    this.onDraw();
    this.drawLocator(scale);
    this.drawScalebar(scale);
    shown.forEach((pane, index) => {
      const [left, top] = corners[index];
      pane.style.setProperty("--width", `${this.width}px`);
      pane.style.setProperty("--view", `translate(${left}px, ${top}px) scale(${scale})`);
    });
    this.scene.classList.toggle("zoomed", this.zoom > 1.01);
    this.scene.classList.toggle("close", scale >= BLOCKY_FROM_PX);
  }

  drawLocator(scale) {
    const [x, y] = this.centreOf(this.main);
    const width = Math.min(this.main.clientWidth / scale, this.width);
    const height = Math.min(this.main.clientHeight / scale, this.height);
    const box = { x: x - width / 2, y: y - height / 2, width, height };
    const outline = this.scene.querySelector(".locator .view");
    for (const [name, value] of Object.entries(box)) outline?.setAttribute(name, value);
  }

  drawScalebar(scale) {
    const pixelM = this.ground?.pixelM;
    const perScreenPx = (pixelM || 1) / scale;
    const length = roundLength(SCALEBAR_PX * perScreenPx);
    const metric = length < 1000 ? `${length} m` : `${length / 1000} km`;
    this.scene.querySelector(".scalebar span").textContent = pixelM ? metric : `${length} px`;
    this.scene.querySelector(".scalebar i").style.width = `${length / perScreenPx}px`;
  }

  /* One pointer pans, or picks a point if it stays; two also pinch. */
  followPointers(pane) {
    const pointers = new Map();
    let travelledPx = 0;
    const onImage = (event) => !event.target.closest("button, select, .handle");
    pane.addEventListener("pointerdown", (event) => {
      if (event.button || !onImage(event)) return;
      if (!pointers.size) travelledPx = 0;
      pane.setPointerCapture(event.pointerId);
      pointers.set(event.pointerId, [event.clientX, event.clientY]);
    });
    pane.addEventListener("pointermove", (event) => {
      const from = pointers.get(event.pointerId);
      if (!from) return;
      const to = [event.clientX, event.clientY];
      pointers.set(event.pointerId, to);
      travelledPx += Math.hypot(to[0] - from[0], to[1] - from[1]);
      const other = [...pointers.values()].find((point) => point !== to);
      this.panBy(pane, (to[0] - from[0]) / pointers.size, (to[1] - from[1]) / pointers.size);
      if (!other) return;
      const apart = ([x, y]) => Math.hypot(x - other[0], y - other[1]) || 1;
      this.zoomBy(apart(to) / apart(from), pane, [(to[0] + other[0]) / 2, (to[1] + other[1]) / 2]);
    });
    pane.addEventListener("lostpointercapture", (event) => pointers.delete(event.pointerId));
    pane.addEventListener("click", (event) => {
      const point = this.pointAt(event, pane);
      if (point && onImage(event) && travelledPx < CLICK_SLACK_PX) this.onPick(point);
    });
    pane.addEventListener("dblclick", (event) => {
      if (onImage(event)) this.zoomBy(2, pane, [event.clientX, event.clientY]);
    });
  }

  /* Someone who is scrolling the page is not caught by a pane that passes under the pointer. */
  onWheel(pane, event) {
    const scrolling = performance.now() - lastScroll < SCROLL_REST_MS;
    if (!event.ctrlKey && (scrolling || (event.deltaY >= 0 && this.zoom <= 1.01))) return;
    event.preventDefault();
    const screenPx = event.deltaY * (event.deltaMode ? 30 : 1) * (event.ctrlKey ? 4 : 1);
    this.zoomBy(2 ** (clamp(-screenPx, -150, 150) / 300), pane, [event.clientX, event.clientY]);
  }

  onKey(pane, event) {
    const direction = !event.shiftKey && ARROWS[event.key]; // with Shift, they move the point
    const pan = direction && (() => this.panBy(pane, ...direction.map((n) => -n * KEY_STEP_PX)));
    const action = pan || {
      "+": () => this.zoomBy(1.5, pane),
      "=": () => this.zoomBy(1.5, pane),
      "-": () => this.zoomBy(1 / 1.5, pane),
      0: () => this.reset(),
    }[event.key];
    if (!action || event.target !== pane || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  }
}
