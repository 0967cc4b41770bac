// Turns the slides of a deck, and fits each one to the window. The address holds its number.
"use strict";

(() => {
  const SMALLEST_WORDS = 0.75; // rem, which is 18 px on a screen 720 px high
  const slides = [...document.querySelectorAll(".slide")];
  const rem = () => parseFloat(getComputedStyle(document.documentElement).fontSize);
  const overflows = (box) => box.scrollHeight > box.clientHeight + 1 || box.scrollWidth > box.clientWidth + 1;
  let current = 0;

  function fitWords(words) {
    words.style.fontSize = "";
    let size = parseFloat(getComputedStyle(words).fontSize) / rem();
    while (overflows(words) && size > SMALLEST_WORDS) {
      size = Math.max(size - 0.05, SMALLEST_WORDS);
      words.style.fontSize = `${size}rem`;
    }
  }

  // Bokeh draws in pixels, so a plot is told its height, and the size of its type and lines.
  function fitPlots(explorer) {
    const area = explorer.querySelector(".explorer-plots");
    const views = Bokeh.index.roots.filter((view) => area.contains(view.el));
    const shown = views.filter((view) => view.el.offsetParent);
    const legends = [...area.querySelectorAll(".explorer-legend")];
    const label = 1.2 * rem(); // below the last plot
    const room = legends.reduce((left, legend) => left - legend.offsetHeight, area.clientHeight - label);
    const type = `${0.75 * rem()}px`;
    for (const { model } of views) {
      model.setv({
        frame_height: null,
        height: Math.floor(room / shown.length + (model === shown.at(-1).model ? label : 0)),
        min_border_left: Math.round(4 * rem()),
      });
      for (const axis of [...model.left, ...model.below]) {
        axis.setv({ axis_label_text_font_size: type, major_label_text_font_size: type });
      }
      for (const { name, glyph } of model.renderers) {
        if (name.startsWith("line ")) glyph.line_width = 0.125 * rem();
      }
      model.document.get_model_by_name("event labels").glyph.text_font_size = type;
    }
  }

  function fit() {
    document.body.style.setProperty("--scale", rem() / 17); // for the game, whose sizes are in px
    const explorer = slides[current].querySelector(".explorer[data-scene]");
    if (explorer) fitPlots(explorer);
    fitWords(slides[current].querySelector(".words"));
  }

  function show(index) {
    current = Math.min(Math.max(index, 0), slides.length - 1);
    slides.forEach((slide, k) => (slide.inert = k !== current));
    document.getElementById("counter").textContent = `${current + 1} / ${slides.length}`;
    history.replaceState(null, "", `#${current + 1}`);
    fit();
  }

  function onKey(event) {
    if (event.altKey || event.ctrlKey || event.metaKey) return;
    const within = (selector) => event.composedPath().some((node) => node.matches?.(selector));
    // A presenter's remote sends Page Up and Page Down, so those turn the slide from anywhere.
    const turns = { PageUp: -1, PageDown: 1 };
    if (!within("[role=slider], input")) {
      Object.assign(turns, { ArrowLeft: -1, ArrowUp: -1, ArrowRight: 1, ArrowDown: 1 });
      Object.assign(turns, { Home: -slides.length, End: slides.length });
      if (!within("button")) turns[" "] = 1;
    }
    if (!turns[event.key]) return;
    event.preventDefault();
    event.stopPropagation();
    show(current + turns[event.key]);
  }

  const followAddress = () => show((parseInt(location.hash.slice(1)) || 1) - 1);
  document.getElementById("back").onclick = () => show(current - 1);
  document.getElementById("on").onclick = () => show(current + 1);
  addEventListener("keydown", onKey, { capture: true });
  addEventListener("hashchange", followAddress);
  addEventListener("resize", fit);
  // Maths and explorers arrive later, and a new scene can change the height of the text above it.
  MathJax.startup.promise.then(() => document.fonts.ready).then(fit);
  new MutationObserver(fit).observe(document.body, { subtree: true, attributeFilter: ["data-scene"] });
  followAddress();
})();
