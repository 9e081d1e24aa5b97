/* The slider, and choosing what is shown. Without scripts, the page shows everything in a row. */

function setUpHandle(slider) {
  const handle = slider.querySelector(".handle");
  const moveTo = (percent) => {
    const split = clamp(percent, 0, 100);
    slider.style.setProperty("--split", `${split}%`);
    handle.setAttribute("aria-valuenow", Math.round(split));
  };
  handle.addEventListener("pointerdown", (event) => handle.setPointerCapture(event.pointerId));
  handle.addEventListener("pointermove", (event) => {
    const box = slider.getBoundingClientRect();
    if (handle.hasPointerCapture(event.pointerId)) moveTo((100 * (event.clientX - box.x)) / box.width);
  });
  handle.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: -5, ArrowRight: 5, Home: -100, End: 100 }[event.key];
    if (!step) return;
    event.preventDefault();
    moveTo(Number(handle.getAttribute("aria-valuenow")) + step);
  });
}

function setUpScene(scene) {
  const all = (selector) => [...scene.querySelectorAll(selector)];
  const tabs = all(".tabs button");

  // Each picture is in the file once, in the gallery. The slider borrows it from there.
  const show = (side, view) => {
    const picture = scene.querySelector(`img[data-view="${view}"]`);
    Object.assign(scene.querySelector(`.side.${side} img`), { src: picture.src, alt: picture.alt });
    scene.querySelector(`select.${side}`).value = view;
    if (side === "left" || !all(`[data-result="${view}"]`).length) return;
    for (const part of all("[data-result]")) part.hidden = part.dataset.result !== view;
    for (const tab of tabs) tab.setAttribute("aria-pressed", tab.value === view);
  };

  for (const control of all(".viewer, .tabs")) control.hidden = false;
  for (const side of ["left", "right"]) {
    const select = scene.querySelector(`select.${side}`);
    select.addEventListener("change", () => show(side, select.value));
    show(side, select.value);
  }
  for (const tab of tabs) tab.addEventListener("click", () => show("right", tab.value));
  setUpHandle(scene.querySelector(".slider"));
  new Viewer(scene);
}

const scenes = [...document.querySelectorAll(".scene")];

function showScene() {
  const named = (scene) => `#show-${scene.id}` === location.hash;
  const chosen = scenes.find(named) ?? scenes.find((scene) => location.hash && !scene.hidden) ?? scenes[0];
  for (const scene of scenes) scene.hidden = scene !== chosen;
  for (const link of document.querySelectorAll(".scenes a")) {
    link.ariaCurrent = link.hash === `#show-${chosen.id}` ? "page" : null;
  }
  if (scenes.some(named)) scrollTo(0, 0);
}

showScene();
scenes.forEach(setUpScene);
addEventListener("hashchange", showScene);
