/* The divider, and choosing what is shown. Without scripts, the page shows everything in a row. */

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
  const data = JSON.parse(scene.querySelector("script").textContent);
  const [left, right] = all(".slider select");
  const tabs = all(".tabs button");
  for (const control of all(".viewer, .tabs, .copy")) control.hidden = false;
  const probe = new Probe(scene, data, new Viewer(scene, data));
  const timeline = data.dates && new Timeline(scene, data, probe, update);
  const fixedDate = (view) => data.dates?.find((date) => date.key === view);

  // Each picture is in the file once: in the gallery, or among a series' dates.
  function pictureOf(view) {
    if (!timeline) return scene.querySelector(`img[data-view="${view}"]`).src;
    return fixedDate(view)?.pictures.after ?? timeline.date.pictures[view];
  }

  function describe(key) {
    for (const part of all("[data-result]")) part.hidden = part.dataset.result !== key;
    for (const tab of tabs) tab.setAttribute("aria-pressed", tab.value === key);
    probe.describe(key);
  }

  function update() {
    for (const select of [left, right]) {
      const image = scene.querySelector(`.side.${select.className} img`);
      const src = pictureOf(select.value);
      Object.assign(image, { hidden: !src, alt: select.selectedOptions[0].text }, src && { src });
    }
    if (timeline) describe(timeline.date.key);
    else if (right.value in data.layers) describe(right.value);
  }

  for (const select of [left, right]) select.addEventListener("change", update);
  for (const tab of tabs) {
    tab.addEventListener("click", () => {
      right.value = tab.value;
      update();
    });
  }
  setUpHandle(scene.querySelector(".slider"));
  if (timeline) timeline.show(timeline.index);
  else update();
}

/* Shows a date large, and steps through those of its list. */
function setUpFrames(dialog) {
  let shown;
  const show = (entry) => {
    shown = entry;
    dialog.querySelector("h2").textContent = entry.querySelector("b").textContent;
    const parts = ["img", ".role", ".about"].flatMap((part) => entry.querySelector(part) ?? []);
    dialog.querySelector(".large").replaceChildren(...parts.map((part) => part.cloneNode(true)));
    dialog.querySelector("img")?.setAttribute("alt", "The ground on that date");
  };
  const step = (by) => {
    const entries = [...shown.parentElement.children];
    show(entries.at((entries.indexOf(shown) + by) % entries.length));
  };
  for (const button of document.querySelectorAll(".frame")) {
    button.addEventListener("click", () => {
      show(button.parentElement);
      dialog.showModal();
    });
  }
  for (const button of dialog.querySelectorAll("[data-step]")) {
    button.addEventListener("click", () => step(Number(button.dataset.step)));
  }
  dialog.addEventListener("keydown", (event) => ARROWS[event.key]?.[0] && step(ARROWS[event.key][0]));
  dialog.querySelector(".close-dialog").addEventListener("click", () => dialog.close());
}

function setUpCopying(button) {
  const command = button.parentElement.querySelector("code");
  const label = button.textContent;
  button.addEventListener("blur", () => (button.textContent = label));
  button.addEventListener("click", async () => {
    try {
      await navigator.clipboard.writeText(command.textContent);
      button.textContent = "Copied";
    } catch {
      getSelection().selectAllChildren(command);
      button.textContent = "Selected, to copy by hand";
    }
  });
}

const scenes = [...document.querySelectorAll(".scene")];
const ready = new Set();

function showScene() {
  const named = (scene) => `#show-${scene.id}` === location.hash;
  const chosen = scenes.find(named) ?? scenes.find((scene) => location.hash && !scene.hidden) ?? scenes[0];
  for (const scene of scenes) scene.hidden = scene !== chosen;
  for (const link of document.querySelectorAll(".scenes a")) {
    link.ariaCurrent = link.hash === `#show-${chosen.id}` ? "page" : null;
  }
  if (!ready.has(chosen)) setUpScene(chosen); // only now, when it has a size
  ready.add(chosen);
  if (scenes.some(named)) scrollTo(0, 0);
}

document.body.classList.add("scripted");
showScene();
addEventListener("hashchange", showScene);
setUpFrames(document.querySelector("dialog"));
document.querySelectorAll(".copy").forEach(setUpCopying);
