// Shows the precomputed run that an explorer's sliders point to.
// The data comes from bioreactor_mpc/display/_static.py, the plots from book/_ext/explorers.py.
"use strict";

(() => {
  const FRAME_MS = 300;
  const STROKES = {
    line: { line_width: 2.2, line_dash: [] },
    stairs: { line_width: 2, line_dash: [] },
    dashed: { line_width: 1.6, line_dash: [7, 4] },
    dotted: { line_width: 2.8, line_dash: [3, 3] },
  };

  function element(parent, tag, className) {
    const child = parent.appendChild(document.createElement(tag));
    child.className = className;
    return child;
  }

  async function embed(item, target) {
    const views = await Bokeh.embed.embed_item(item, target);
    return [...views][0];
  }

  function decode(text) {
    return new Float32Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
  }

  // A canvas drops a line that runs very far off it, so keep to a hundred heights of the plot.
  function withinReach(values, { ylim: [low, high], log }) {
    if (log) return values.map((y) => (y > 0 ? y : NaN));
    const reach = 100 * Math.abs(high - low);
    return values.map((y) => Math.min(Math.max(y, low - reach), high + reach));
  }

  function asStairs(x, y) {
    const twice = (values) => Array.from(values).flatMap((value) => [value, value]);
    return { x: twice(x).slice(1), y: twice(y).slice(0, -1) };
  }

  // Bokeh takes a label with $$, \( or \[ for TeX, unless it is handed over as plain text.
  function plain(text) {
    return text ? new Bokeh.Models.PlainText({ text }) : "";
  }

  function drawLegend(legend, panel) {
    legend.replaceChildren();
    for (const [, , style, colour, label] of panel.curves.filter((curve) => curve[4])) {
      const entry = element(legend, "span", "");
      element(entry, "i", style).style.color = colour;
      entry.append(label);
    }
  }

  function drawPanel(plot, panel, arrays, xlabel) {
    const named = (name) => plot.document.get_model_by_name(name);
    const [bottom, top] = panel.ylim;
    plot.x_range.setv({ start: panel.xlim[0], end: panel.xlim[1] });
    plot.y_range.setv({ start: bottom, end: top });
    named("xaxis").axis_label = plain(xlabel);
    named("yaxis").axis_label = plain(panel.ylabel);

    const [lower, upper] = panel.bounds;
    const strips = [[bottom, lower ?? bottom], [upper ?? top, top]].filter(([a, b]) => a < b);
    named("bounds").data_source.data = { y0: strips.map((s) => s[0]), y1: strips.map((s) => s[1]) };
    const x = panel.events.map((event) => event[0]);
    const text = panel.events.map((event) => event[1]);
    named("events").data_source.data = { x };
    const offset = panel.events.map((event) => 3 + 15 * event[2]);
    named("event labels").data_source.data = { x, y: x.map(() => top), text, offset };

    const used = panel.curves.map(([xIndex, yIndex, style, colour], slot) => {
      const x = decode(arrays[xIndex]);
      const y = withinReach(decode(arrays[yIndex]), panel);
      const points = style === "points";
      const renderer = named(`${points ? "points" : "line"} ${slot}`);
      renderer.glyph.setv(
        points
          ? { fill_color: colour, size: y.filter(Number.isFinite).length <= 40 ? 8 : 3.5 }
          : { line_color: colour, ...STROKES[style] },
      );
      renderer.data_source.data = style === "stairs" ? asStairs(x, y) : { x, y };
      return renderer;
    });
    for (const renderer of plot.renderers.filter(({ name }) => /^(points|line) /.test(name))) {
      renderer.visible = used.includes(renderer);
    }
  }

  // Steps a slider on. It starts afresh the first time and from the end, and yields to the reader.
  function addPlayButton(parent, slider) {
    const button = document.createElement("button");
    const stops = slider.categories;
    let timer = null;
    let expected = null;
    const pause = () => {
      clearInterval(timer);
      timer = null;
      button.textContent = "Play";
    };
    const goTo = (index) => {
      slider.value = expected = stops[index];
      if (index === stops.length - 1) pause();
    };
    const step = () => (slider.value === expected ? goTo(stops.indexOf(expected) + 1) : pause());
    const opening = slider.value;
    button.addEventListener("click", () => {
      if (timer) return pause();
      const afresh = slider.value === stops.at(-1) || (!expected && slider.value === opening);
      button.textContent = "Pause";
      timer = setInterval(step, FRAME_MS);
      goTo(afresh ? 0 : stops.indexOf(slider.value));
    });
    pause();
    parent.prepend(button);
  }

  async function start(root) {
    const data = JSON.parse(root.querySelector("script").textContent);
    const part = (name) => root.querySelector(`.explorer-${name}`);
    const position = data.sliders.map((slider) => slider.start);
    root.hidden = false;
    root.parentElement.classList.add("live");
    part("text").hidden = data.scenes.every((scene) => !scene.text);

    const plots = [];
    for (const { panel, log, item } of data.plots) {
      const box = element(part("plots"), "div", "explorer-panel");
      const legend = element(box, "div", "explorer-legend");
      const view = await embed(item, element(box, "div", ""));
      plots.push({ index: panel, log, box, legend, model: view.model });
    }

    function show() {
      const number = data.sliders.reduce((n, { stops }, k) => n * stops.length + position[k], 0);
      const { text, panels } = data.scenes[number];
      part("text").textContent = text;
      root.classList.toggle("failed", panels.length === 0);
      root.dataset.scene = number;
      if (panels.length === 0) return;
      for (const { index, log, box, legend, model } of plots) {
        const panel = panels[index];
        box.hidden = panel.log !== log;
        if (box.hidden) continue;
        const repeatedBelow = panels[index + 1]?.xlabel === panel.xlabel;
        drawLegend(legend, panel);
        drawPanel(model, panel, data.arrays, repeatedBelow ? "" : panel.xlabel);
      }
    }

    for (const [k, { label, stops }] of data.sliders.entries()) {
      const view = await embed(data.controls[k], element(part("sliders"), "div", ""));
      await view.ready;
      // Bokeh gives the handle neither a name nor the value in words.
      const describe = () => {
        const handle = view.shadow_el.querySelector("[role=slider]");
        handle.setAttribute("aria-label", label);
        handle.setAttribute("aria-valuetext", stops[position[k]]);
      };
      describe();
      view.model.document.on_slider_move = (stop) => {
        position[k] = stops.indexOf(stop);
        describe();
        show();
      };
      if (data.playable) addPlayButton(part("sliders"), view.model);
    }
    show();
  }

  Bokeh.set_log_level("warn");
  document.querySelectorAll(".explorer").forEach(start);
})();
