// The element <batch-game>. Its settings, and the model's equations, come from _game.py.
(() => {
  "use strict";
  if (customElements.get("batch-game")) return;

  const POINTS = 120; // along a curve, at least
  const TOLERANCE = 1e-7; // between two points, as a share of each state's size
  const MOST_STEPS = 1024; // between two points

  function rungeKutta(rates, x, u, t, span, steps) {
    const h = span / steps;
    const along = (slope, share) => x.map((value, i) => value + share * h * slope[i]);
    for (let step = 0; step < steps; step++, t += h) {
      const a = rates(x, u, t);
      const b = rates(along(a, 0.5), u, t + h / 2);
      const c = rates(along(b, 0.5), u, t + h / 2);
      const d = rates(along(c, 1), u, t + h);
      x = along(a.map((_, i) => a[i] + 2 * b[i] + 2 * c[i] + d[i]), 1 / 6);
    }
    return x;
  }

  // Halves the step until that changes nothing. Gives null if it never settles.
  function advance(rates, sizes, x, u, t, span) {
    let coarse = rungeKutta(rates, x, u, t, span, 1);
    for (let steps = 2; steps <= MOST_STEPS; steps *= 2) {
      const fine = rungeKutta(rates, x, u, t, span, steps);
      if (fine.every((value, i) => Math.abs(value - coarse[i]) <= TOLERANCE * sizes[i])) return fine;
      coarse = fine;
    }
    return null;
  }

  function add(parent, tag, className = "", text = "") {
    const child = parent.appendChild(document.createElement(tag));
    return Object.assign(child, { className, textContent: text });
  }

  const brief = (number) => String(Number(number.toPrecision(3)));
  const percent = (share) => `${(100 * share).toFixed(1)}%`;

  // The next of 1, 2, 3, 4, 6, 8, 10, 20, ..., so that an axis seldom changes.
  function roundUp(value) {
    if (value <= 0) return 0;
    const decade = 10 ** Math.floor(Math.log10(value));
    return decade * [1, 2, 3, 4, 6, 8, 10].find((lead) => lead * decade >= value * (1 - 1e-9));
  }

  // Axes with two curves, the player's and the optimiser's, which stretch with the page.
  class Plot {
    constructor(parent, title) {
      this.box = add(parent, "div", "plot");
      add(this.box, "div", "title", title);
      const scale = add(this.box, "div", "scale");
      [this.high, this.low] = [add(scale, "span"), add(scale, "span")];
      this.area = add(this.box, "div", "area");
      this.area.innerHTML = `<svg viewBox="0 0 1 1" preserveAspectRatio="none" aria-hidden="true">
        <polyline class="mine"/><polyline class="best"/></svg>`;
    }

    addTimeAxis(title, duration) {
      const axis = add(this.box, "div", "time");
      for (const text of ["0", title, brief(duration)]) add(axis, "span", "", text);
    }

    // A curve is a list of [share of the batch, value].
    draw(curves, low, high) {
      [this.low.textContent, this.high.textContent] = [brief(low), brief(high)];
      for (const [name, curve] of Object.entries(curves)) {
        const points = curve.map(([at, value]) => `${at},${(high - value) / (high - low)}`);
        this.area.querySelector(`.${name}`).setAttribute("points", points.join(" "));
      }
    }
  }

  class BatchGame extends HTMLElement {
    connectedCallback() {
      if (this.shadowRoot) return; // JupyterLab takes outputs off the page and puts them back
      const game = (this.game = JSON.parse(this.dataset.game));
      this.rates = new Function("x", "u", "t", game.rates);
      this.best = this.simulate(game.recipe);
      this.record = 0;
      add(this.attachShadow({ mode: "open" }), "style", "", game.style);
      this.board = add(this.shadowRoot, "div", "board");
      this.board.role = "group";
      this.board.ariaLabel = "Beat the optimiser";
      this.addScore();
      this.addSliders();
      this.addPlots();
      this.addButtons();
      this.set(this.sliders.map(() => game.opening));
    }

    // The states along the batch, with each input held for an equal part of it; null on failure.
    simulate(inputs) {
      const { start, sizes, duration } = this.game;
      const each = Math.ceil(POINTS / inputs.length);
      const span = duration / (each * inputs.length);
      const states = [start];
      for (let k = 0; k < each * inputs.length; k++) {
        const u = [inputs[Math.floor(k / each)]];
        states.push(advance(this.rates, sizes, states[k], u, k * span, span));
        if (!states.at(-1)) return null;
      }
      return states;
    }

    share(states) {
      return states ? states.at(-1)[this.game.scored] / this.game.target : 0;
    }

    addScore() {
      const { levels, bestNotches, recipe } = this.game;
      // Every tenth notch, and then each notch around the best of those.
      const steadily = (some) => some.map((level) => this.share(this.simulate([level])));
      const rough = steadily(levels.filter((_, notch) => notch % 10 === 0));
      const near = 10 * rough.indexOf(Math.max(...rough));
      this.steady = Math.max(...steadily(levels.filter((_, notch) => Math.abs(notch - near) < 10)));
      this.reach = this.share(this.simulate(bestNotches.map((notch) => levels[notch])));
      const head = add(this.board, "div", "head");
      this.score = add(head, "output", "score");
      this.remark = add(head, "span", "remark");
      const bar = add(head, "div", "bar");
      this.filled = add(bar, "div", "filled");
      for (const share of [this.steady, this.reach]) add(bar, "i").style.left = percent(share);
      this.par =
        `The marks: a steady setting can score ${percent(this.steady)}, and your ` +
        `${bestNotches.length} bars ${percent(this.reach)}. The optimiser has ${recipe.length} bars.`;
    }

    addSliders() {
      const { axes, levels, bestNotches, duration, timeUnit } = this.game;
      const stages = bestNotches.length;
      const last = levels.length - 1;
      this.feed = new Plot(this.board, `${axes[1]}: drag the bars`);
      this.feed.box.classList.add("feed");
      this.feed.addTimeAxis(axes[0], duration);
      const area = this.feed.area;
      // Each bar holds an unseen slider, for the keyboard and for screen readers.
      this.sliders = bestNotches.map((_, stage) => {
        const slider = add(add(area, "div", "stage"), "input");
        const [from, to] = [stage, stage + 1].map((k) => brief((k * duration) / stages));
        slider.ariaLabel = `${axes[1]} from ${from} to ${to} ${timeUnit}`;
        return Object.assign(slider, { type: "range", max: last, oninput: () => this.update() });
      });
      const drag = ({ clientY }) => {
        const { bottom, height } = area.getBoundingClientRect();
        this.held.value = Math.round((last * (bottom - clientY)) / height);
        this.update();
      };
      area.onpointerdown = (event) => {
        const { left, width } = area.getBoundingClientRect();
        this.held = this.sliders.at(Math.min((stages * (event.clientX - left)) / width, stages - 1));
        event.preventDefault();
        area.setPointerCapture(event.pointerId);
        this.held.focus({ preventScroll: true });
        drag(event);
      };
      area.onpointermove = (event) => area.hasPointerCapture(event.pointerId) && drag(event);
    }

    addPlots() {
      const { axes, duration, alt } = this.game;
      const stack = Object.assign(add(this.board, "div", "stack"), { role: "img", ariaLabel: alt });
      this.plots = axes.slice(2).map((title) => new Plot(stack, title));
      this.plots.at(-1).addTimeAxis(axes[0], duration);
    }

    addButtons() {
      const { bestNotches, opening } = this.game;
      const foot = add(this.board, "div", "foot");
      this.reveal = add(foot, "button", "main");
      this.reveal.onclick = () => {
        this.board.classList.toggle("revealed");
        this.update();
      };
      add(foot, "button", "", "Start again").onclick = () => this.set(bestNotches.map(() => opening));
      add(foot, "button", "solve", "Solve it").onclick = () => this.set(bestNotches, true);
      add(foot, "span", "par", this.par);
    }

    set(notches, helped = false) {
      this.sliders.forEach((slider, stage) => (slider.value = notches[stage]));
      this.helped = helped;
      this.update();
    }

    update() {
      const { levels, recipe, shown, unit } = this.game;
      const revealed = this.board.classList.contains("revealed");
      const inputs = this.sliders.map((slider) => levels[slider.value]);
      for (const [stage, slider] of this.sliders.entries()) {
        slider.ariaValueText = `${brief(inputs[stage])} ${unit}`;
        slider.parentElement.dataset.value = brief(inputs[stage]);
        slider.parentElement.style.setProperty("--level", percent(slider.value / slider.max));
      }
      const stairs = recipe.flatMap((u, k) => [k, k + 1].map((at) => [at / recipe.length, u]));
      this.feed.draw({ best: stairs }, levels[0], levels.at(-1));

      this.states = this.simulate(inputs);
      for (const [k, plot] of this.plots.entries()) {
        const [mine, best] = [this.states ?? [], this.best ?? []].map((states) =>
          states.map((x, point) => [point / (states.length - 1), x[shown[k]]]),
        );
        const values = [...mine, ...best].map(([, value]) => value);
        const low = -roundUp(-Math.min(...values) - TOLERANCE * this.game.sizes[shown[k]]);
        plot.draw({ mine, best }, low, roundUp(Math.max(...values)) || 1);
      }

      const share = this.share(this.states);
      if (!this.helped) this.record = Math.max(this.record, share);
      this.score.textContent = this.states ? percent(share) : "No score";
      this.filled.style.width = percent(Math.min(Math.max(share, 0), 1));
      this.remark.textContent = this.remarkOn(share);
      this.reveal.textContent = revealed ? "Hide the best recipe" : "Show the best recipe";
    }

    remarkOn(share) {
      if (!this.states) return "The equations could not be solved at this setting.";
      const lead = "of the optimiser's harvest.";
      if (share > 1.0005) return `${lead} You beat it!`;
      if (this.helped) return lead;
      if (share > this.reach - 0.01) return `${lead} That is about all these sliders can do!`;
      if (this.record > share + 0.0005) return `${lead} Your record is ${percent(this.record)}.`;
      if (share > this.steady) return `${lead} You beat every steady setting.`;
      return `${lead} Can you do better?`;
    }
  }

  customElements.define("batch-game", BatchGame);
})();
