// A small graph: lines or dots, over bands for the events.
"use strict";
{
  const COLORS = ["#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#f0e442", "#0072b2", "#d55e00"];
  const MARGIN = { left: 52, right: 10, top: 24, bottom: 34 };

  // The least-squares fit, from an orthonormal basis that has a row for each volume.
  surfmap.fitted = (values, basis) => {
    const rank = basis.length / values.length, weights = new Float64Array(rank);
    values.forEach((value, t) =>
      weights.forEach((_, k) => (weights[k] += basis[t * rank + k] * value))
    );
    return values.map((_, t) =>
      weights.reduce((sum, weight, k) => sum + weight * basis[t * rank + k], 0)
    );
  };

  function scale(values, from, to) {
    const known = values.filter(Number.isFinite);
    const [low, high] = [Math.min, Math.max].map((pick) => known.reduce((a, b) => pick(a, b)));
    const place = (value) => from + ((value - low) / (high - low || 1)) * (to - from);
    const rough = (high - low) / 4 || 1, power = 10 ** Math.floor(Math.log10(rough));
    const step = power * [1, 2, 5, 10].find((size) => size * power >= rough),
      first = Math.ceil(low / step);
    const ticks = Array.from(
      { length: Math.floor(high / step) - first + 1 },
      (_, k) => (first + k) * step,
    );
    return Object.assign(place, { ticks });
  }

  function legend(pen, entries) {
    let left = MARGIN.left;
    pen.textAlign = "left";
    for (const [name, color] of entries) {
      pen.fillStyle = color;
      pen.fillRect(left, 6, 10, 10);
      pen.fillStyle = "#22262b";
      pen.fillText(name, left + 14, 15);
      left += 26 + pen.measureText(name).width;
    }
  }

  // `curves` are {name, values, color}; with `names`, the points are dots that show theirs on hover.
  surfmap.plot = (canvas, { across, label, curves, events = [], names = null }) => {
    const [width, height] = [canvas.clientWidth, canvas.clientHeight],
      pen = canvas.getContext("2d");
    [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    pen.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(pen, {
      font: "11px system-ui, sans-serif",
      fillStyle: "#5d6670",
      textAlign: "center",
    });
    canvas.curves = curves;
    if (!curves[0].values.some(Number.isFinite)) {
      return pen.fillText("No data here", width / 2, height / 2);
    }
    const bottom = height - MARGIN.bottom,
      x = scale(across, MARGIN.left + 6, width - MARGIN.right - 8);
    const y = scale(
      [...curves.flatMap((curve) => curve.values), ...(names ? [0] : [])],
      bottom - 4,
      MARGIN.top + 4,
    );
    pen.fillText(label, (width + MARGIN.left) / 2, height - 4);
    for (const tick of x.ticks) pen.fillText(+tick.toPrecision(6), x(tick), bottom + 14);
    pen.textAlign = "right";
    for (const tick of y.ticks) pen.fillText(+tick.toPrecision(6), MARGIN.left - 4, y(tick) + 4);
    pen.fillRect(MARGIN.left, names ? y(0) : bottom, width - MARGIN.left - MARGIN.right, 0.5);
    const kinds = [...new Set(events.map((event) => event[2]))];
    const colorOf = (kind) => `${COLORS[kinds.indexOf(kind) % COLORS.length]}55`;
    for (const [onset, duration, kind] of events) {
      pen.fillStyle = colorOf(kind);
      pen.fillRect(
        x(onset),
        MARGIN.top,
        Math.max(x(onset + duration) - x(onset), 1.5),
        bottom - MARGIN.top,
      );
    }
    for (const { values, color } of curves) {
      Object.assign(pen, { strokeStyle: color, fillStyle: color, lineWidth: 1.2 });
      pen.beginPath();
      values.forEach((value, k) =>
        names
          ? pen.rect(x(across[k]) - 2.5, y(value) - 2.5, 5, 5)
          : pen.lineTo(x(across[k]), y(value))
      );
      pen[names ? "fill" : "stroke"]();
    }
    legend(pen, [
      ...curves.map((c) => [c.name, c.color]),
      ...kinds.map((kind) => [kind, colorOf(kind)]),
    ]);
    canvas.onpointermove = names && (({ offsetX }) => {
      const gaps = across.map((at) => Math.abs(x(at) - offsetX)),
        k = gaps.indexOf(Math.min(...gaps));
      canvas.title = `${names[k]}: ${curves[0].values[k].toPrecision(4)}`;
    });
  };
}
