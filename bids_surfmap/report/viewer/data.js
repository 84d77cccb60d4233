// Load arrays. A page opened from a folder may not fetch files, so each array is a script.
"use strict";
globalThis.surfmap = {};
{
  const TYPES = { f4: Float32Array, u4: Uint32Array, u2: Uint16Array, u1: Uint8Array };
  const MISSING = 65535;
  const KEPT = 40;
  const loaded = new Map();

  surfmap.receive = (type, text) => document.currentScript.deliver({ type, text });

  function runScript(path) {
    return new Promise((resolve, reject) => {
      const script = document.createElement("script");
      script.deliver = resolve;
      script.onload = script.onerror = () => {
        script.remove();
        reject(
          new Error(`${path} cannot be read. Copy the whole output folder, and open it there.`),
        );
      };
      script.src = path.split("/").map(encodeURIComponent).join("/");
      document.head.append(script);
    });
  }

  async function unpack({ type, text }) {
    const letters = atob(text);
    const bytes = new Uint8Array(letters.length);
    for (let k = 0; k < bytes.length; k++) bytes[k] = letters.charCodeAt(k);
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    return new TYPES[type](await new Response(stream).arrayBuffer());
  }

  surfmap.load = (path) => {
    const array = loaded.get(path) ?? runScript(path).then(unpack);
    loaded.delete(path);
    loaded.set(path, array);
    if (loaded.size > KEPT) loaded.delete(loaded.keys().next().value);
    return array;
  };

  // One node's row of a table that is cut into pieces, with 16 bits between the row's extremes.
  surfmap.loadRow = async ({ path, width, rows }, node) => {
    const piece = await surfmap.load(`${path}${Math.floor(node / rows)}.js`);
    const start = (node % rows) * (width + 4);
    const [low, step] = new Float32Array(piece.slice(start, start + 4).buffer);
    const codes = piece.subarray(start + 4, start + 4 + width);
    return Array.from(codes, (code) => (code === MISSING ? NaN : low + code * step));
  };
}
