// A region that is drawn on the mesh, and its GIFTI file.
"use strict";
surfmap.Region = class {
  // A stroke that jumps farther than this many edges has left the surface that it was on.
  static LONGEST_STEP = 40;

  constructor(triangles, count) {
    Object.assign(this, { inside: new Uint8Array(count), history: [], stroke: [], triangles });
  }

  get neighbors() {
    if (!this.lists) {
      this.lists = Array.from(this.inside, () => new Set());
      this.triangles.forEach((own, corner) => {
        const next = this.triangles[corner % 3 === 2 ? corner - 2 : corner + 1];
        this.lists[own].add(next);
        this.lists[next].add(own);
      });
    }
    return this.lists;
  }

  remember() {
    this.history.push([this.inside.slice(), this.stroke]);
  }

  extend(node, isStart) {
    if (isStart) {
      this.remember();
      this.stroke = [node];
    }
    this.connect(this.stroke.at(-1) ?? node, node, surfmap.Region.LONGEST_STEP);
    this.stroke = [this.stroke[0] ?? node, node];
  }

  connect(from, to, mostSteps) {
    const cameFrom = new Map([[from, null]]);
    for (
      let front = [from], steps = 0;
      front.length && !cameFrom.has(to) && steps < mostSteps;
      steps++
    ) {
      front = front.flatMap((node) =>
        [...this.neighbors[node]].filter((other) =>
          !cameFrom.has(other) && cameFrom.set(other, node)
        )
      );
    }
    for (let node = to; node !== null && node !== undefined; node = cameFrom.get(node)) {
      this.inside[node] = 1;
    }
  }

  // Close the last stroke, and take in every patch that the region cuts off from the largest.
  fill() {
    if (!this.stroke.length) return;
    this.remember();
    this.connect(this.stroke[1], this.stroke[0], Infinity);
    const drawn = this.patchFrom(this.stroke[0], new Uint8Array(this.inside.length));
    const seen = this.inside.slice();
    const patches = drawn.map((node) => this.patchFrom(node, seen)).filter((patch) => patch.length);
    for (const patch of patches.sort((a, b) => b.length - a.length).slice(1)) {
      for (const node of patch) this.inside[node] = 1;
    }
  }

  patchFrom(start, seen) {
    const patch = seen[start] ? [] : [start];
    seen[start] = 1;
    for (const node of patch) {
      for (const other of this.neighbors[node]) {
        if (!seen[other]) patch.push(other);
        seen[other] = 1;
      }
    }
    return patch;
  }

  clear() {
    this.remember();
    [this.inside, this.stroke] = [new Uint8Array(this.inside.length), []];
  }

  undo() {
    if (this.history.length) [this.inside, this.stroke] = this.history.pop();
  }

  // `name` holds only letters and digits.
  static gifti(inside, hemi, name) {
    const structure = hemi === "L" ? "CortexLeft" : "CortexRight";
    return `<?xml version="1.0" encoding="UTF-8"?>
<GIFTI Version="1.0" NumberOfDataArrays="1">
<MetaData><MD><Name>AnatomicalStructurePrimary</Name><Value>${structure}</Value></MD></MetaData>
<LabelTable><Label Key="0" Red="0" Green="0" Blue="0" Alpha="0">???</Label>
<Label Key="1" Red="0" Green="0.8" Blue="0.5" Alpha="1">${name}</Label></LabelTable>
<DataArray Intent="NIFTI_INTENT_LABEL" DataType="NIFTI_TYPE_INT32" ArrayIndexingOrder="RowMajorOrder"
 Dimensionality="1" Dim0="${inside.length}" Encoding="ASCII" Endian="LittleEndian"
 ExternalFileName="" ExternalFileOffset="0"><MetaData/><Data>${inside.join("\n")}</Data></DataArray>
</GIFTI>
`;
  }
};
