/* One view of the ground, shared by all panes of a scene. */

const MAX_SCREEN_PX = 24; // to an image pixel
const FIRST_SCREEN_PX = 2; // at least, or there would be no difference to see
const BLOCKY_FROM_PX = 4; // beyond this, smoothing would be the browser's own invention
const KEY_STEP_PX = 60;
const SCROLL_REST_MS = 300;

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

let lastScroll = -Infinity;
addEventListener("scroll", () => (lastScroll = performance.now()), { passive: true });

class Viewer {
  constructor(scene) {
    this.scene = scene;
    this.main = scene.querySelector(".slider");
    this.panes = [...scene.querySelectorAll(".pane")];
    this.width = Number(scene.dataset.width);
    this.height = Number(scene.dataset.height);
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
    const corners = shown.map((pane) => {
      const [x, y] = this.centreOf(pane);
      return [pane.clientWidth / 2 - x * scale, pane.clientHeight / 2 - y * scale];
    });
    this.drawLocator(scale);
    this.drawScalebar(scale);
    shown.forEach((pane, index) => {
      const [left, top] = corners[index];
      for (const image of pane.querySelectorAll("img")) {
        image.style.width = `${this.width}px`;
        image.style.transform = `translate(${left}px, ${top}px) scale(${scale})`;
      }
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
    const pixelM = Number(this.scene.dataset.pixelM);
    const perScreenPx = (pixelM || 1) / scale;
    const most = 90 * perScreenPx;
    const decade = 10 ** Math.floor(Math.log10(most));
    const length = Number((decade * [5, 2, 1].find((n) => n * decade <= most)).toPrecision(1));
    const metric = length < 1000 ? `${length} m` : `${length / 1000} km`;
    this.scene.querySelector(".scalebar span").textContent = pixelM ? metric : `${length} px`;
    this.scene.querySelector(".scalebar i").style.width = `${length / perScreenPx}px`;
  }

  /* One pointer pans; two also pinch. */
  followPointers(pane) {
    const pointers = new Map();
    const onImage = (event) => !event.target.closest("button, select, .handle");
    pane.addEventListener("pointerdown", (event) => {
      if (event.button || !onImage(event)) return;
      pane.setPointerCapture(event.pointerId);
      pointers.set(event.pointerId, [event.clientX, event.clientY]);
    });
    pane.addEventListener("pointermove", (event) => {
      const from = pointers.get(event.pointerId);
      if (!from) return;
      const to = [event.clientX, event.clientY];
      pointers.set(event.pointerId, to);
      const other = [...pointers.values()].find((point) => point !== to);
      this.panBy(pane, (to[0] - from[0]) / pointers.size, (to[1] - from[1]) / pointers.size);
      if (!other) return;
      const apart = ([x, y]) => Math.hypot(x - other[0], y - other[1]) || 1;
      this.zoomBy(apart(to) / apart(from), pane, [(to[0] + other[0]) / 2, (to[1] + other[1]) / 2]);
    });
    pane.addEventListener("lostpointercapture", (event) => pointers.delete(event.pointerId));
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
    const action = {
      ArrowLeft: () => this.panBy(pane, KEY_STEP_PX, 0),
      ArrowRight: () => this.panBy(pane, -KEY_STEP_PX, 0),
      ArrowUp: () => this.panBy(pane, 0, KEY_STEP_PX),
      ArrowDown: () => this.panBy(pane, 0, -KEY_STEP_PX),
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
