// From values to the numbers of a palette, which the surfaces and the slices share.
"use strict";
{
  const STEPS = 240;
  const CODES = { bare: 0, noData: STEPS + 1, outline: STEPS + 2, drawn: STEPS + 3 };
  const SPECIAL = [[150, 132, 160], [20, 20, 20], [0, 200, 130]];

  function palette(stops) {
    const colors = [[0, 0, 0]];
    for (let k = 0; k < STEPS; k++) {
      colors.push(stops[Math.round((k / (STEPS - 1)) * (stops.length - 1))]);
    }
    return [...colors, ...SPECIAL];
  }

  function limits(values, stat) {
    if (stat === "phase") return [0, 2 * Math.PI];
    const known = values.filter(Number.isFinite).sort();
    const [low, high] = [0.002, 0.998].map((q) => known[Math.floor(q * (known.length - 1))] ?? 0);
    const size = Math.max(-low, high) || 1;
    return ["t", "z", "effect"].includes(stat) ? [-size, size] : [Math.min(low, 0), size];
  }

  // `passes` says whether a node is above the threshold.
  function codesOf(values, [low, high], passes) {
    return Uint8Array.from(values, (value, node) => {
      if (Number.isNaN(value)) return CODES.noData;
      if (!passes(node)) return CODES.bare;
      const along = Math.min(Math.max((value - low) / (high - low), 0), 1);
      return 1 + Math.round(along * (STEPS - 1));
    });
  }

  function markOutlines(codes, labels, triangles) {
    for (let corner = 0; corner < triangles.length; corner++) {
      const own = triangles[corner];
      const next = triangles[corner % 3 === 2 ? corner - 2 : corner + 1];
      if (labels[own] > labels[next]) codes[own] = CODES.outline;
    }
  }

  function surfaceColors(codes, colors, folds) {
    const rgba = new Uint8Array(4 * codes.length).fill(255);
    codes.forEach((code, node) => {
      const gray = folds[node] > 0 ? 160 : 215;
      rgba.set(code === CODES.bare ? [gray, gray, gray] : colors[code], 4 * node);
    });
    return rgba;
  }

  const gradient = (colors) =>
    `linear-gradient(to right, ${colors.slice(1, STEPS + 1).map((c) => `rgb(${c})`)})`;

  surfmap.colors = { CODES, palette, limits, codesOf, markOutlines, surfaceColors, gradient };
}
