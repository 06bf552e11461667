// Unpacks what report/planes/packing.py packed, and cuts it. Axes are numbered x 0, y 1, z 2.

async function unpackAll(packed) {
  return Object.fromEntries(await Promise.all(Object.entries(packed).map(async ([name, each]) => [name, await unpack(each)])));
}

async function unpack({ text: encoded, ...about }) {
  const text = atob(encoded), raw = new Uint8Array(text.length);
  for (let i = 0; i < raw.length; i++) raw[i] = text.charCodeAt(i);
  const stream = new Blob([raw]).stream().pipeThrough(new DecompressionStream("deflate"));
  const halves = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = halves.length / 2, values = new Uint16Array(count);
  for (let i = 0; i < count; i++) values[i] = halves[i] + 256 * halves[count + i] - 128;
  const strides = [1, about.size[0], about.size[0] * about.size[1]];
  for (const axis of about.summed) {
    const stride = strides[axis], run = stride * about.size[axis];
    for (let start = 0; start < count; start += run) {
      for (let i = start + stride; i < start + run; i++) values[i] += values[i - stride];
    }
  }
  return { ...about, values, strides };
}

// The voxels on either side of a place, and how far it is between them. As in the report's figures,
// a grid keeps its edge value for half a voxel.
function locate(volume, axis, mm, nearest) {
  const last = volume.size[axis] - 1, index = (mm - volume.origin[axis]) / volume.spacing[axis];
  if (index < -0.500001 || index > last + 0.500001) return null;
  const within = Math.min(Math.max(nearest ? Math.round(index) : index, 0), last);
  const low = Math.floor(within);
  return [low, Math.min(low + 1, last), within - low];
}

// What a volume has beyond its stored voxels: nothing, or no dose if that is still within its grid.
const inGrid = (volume, axis, mm) => (
  volume.box !== undefined && mm >= volume.box[0][axis] - 1e-6 && mm <= volume.box[1][axis] + 1e-6
);

// Values at each pair of `columns` and `rows`, both in mm, on a plane. NaN outside the grid.
function sample(volume, plane, atMm, columns, rows, nearest = false) {
  const found = new Float32Array(columns.length * rows.length).fill(NaN);
  const { values, strides, step, offset } = volume;
  const depth = locate(volume, plane.normal, atMm, nearest);
  const across = columns.map((mm) => locate(volume, plane.across, mm, nearest));
  const covered = columns.map((mm) => inGrid(volume, plane.across, mm));
  const line = new Float32Array(volume.size[plane.across]), sx = strides[plane.across];
  rows.forEach((mm, row) => {
    const along = depth && locate(volume, plane.along, mm, nearest);
    const empty = inGrid(volume, plane.normal, atMm) && inGrid(volume, plane.along, mm);
    if (along) {
      const [a, b, c, d] = [0, 1].flatMap((i) => [0, 1].map((j) => (
        depth[i] * strides[plane.normal] + along[j] * strides[plane.along]
      )));
      for (let i = 0, at = 0; i < line.length; i++, at += sx) {
        const near = values[a + at] + along[2] * (values[b + at] - values[a + at]);
        const far = values[c + at] + along[2] * (values[d + at] - values[c + at]);
        line[i] = (near + depth[2] * (far - near)) * step + offset;
      }
    }
    for (let column = 0, at = row * columns.length; column < columns.length; column++, at++) {
      const x = along && across[column];
      if (x) found[at] = line[x[0]] + x[2] * (line[x[1]] - line[x[0]]);
      else if (empty && covered[column]) found[at] = 0;
    }
  });
  return found;
}

// A structure's outline on a plane, as it is scored: (across, along, across, along) for each edge.
function outline(shapes, number, plane, atMm) {
  const count = shapes.size[0], segments = [], faces = new Map();
  const corner = (part, edge) => shapes.values[part * count + edge] * shapes.step + shapes.offset;
  let first = number ? shapes.slabs[number - 1].at(-1)[2] : 0;
  for (const [low, high, end] of shapes.slabs[number]) {
    for (let edge = first; edge < end; edge++) {
      if (plane.normal === 2) {
        if (atMm < low || atMm >= high) break;
        segments.push(corner(0, edge), corner(1, edge), corner(2, edge), corner(3, edge));
        continue;
      }
      const near = corner(plane.normal, edge) - atMm, far = corner(plane.normal + 2, edge) - atMm;
      if ((near <= 0) === (far <= 0)) continue;
      const start = corner(plane.across, edge);
      const wall = start + (corner(plane.across + 2, edge) - start) * near / (near - far);
      segments.push(wall, low, wall, high);
      for (const z of [low, high].map((mm) => Math.round(mm * 1000) / 1000)) {
        faces.set(z, [...faces.get(z) ?? [], wall]);
      }
    }
    first = end;
  }
  // Pairing the walls of both slabs at a face leaves the stretches that only one of them covers.
  for (const [z, walls] of faces) {
    walls.sort((a, b) => a - b);
    for (let i = 0; i + 1 < walls.length; i += 2) segments.push(walls[i], z, walls[i + 1], z);
  }
  return segments;
}

// Marching squares, on values at `columns` and `rows`.
function isoline(values, columns, rows, level) {
  const segments = [], width = columns.length, over = (at) => values[at] >= level;
  for (let row = 0; row + 1 < rows.length; row++) {
    for (let column = 0, at = row * width; column + 1 < width; column++, at++) {
      const above = over(at) + over(at + 1) + over(at + width) + over(at + width + 1);
      if (above === 0 || above === 4) continue;
      for (const [i, j, k, l] of [[0, 0, 1, 0], [1, 0, 1, 1], [1, 1, 0, 1], [0, 1, 0, 0]]) {
        const from = values[at + i + j * width] || 0, to = values[at + k + l * width] || 0;
        if ((from >= level) === (to >= level)) continue;
        const share = (level - from) / (to - from), x = columns[column + i], y = rows[row + j];
        segments.push(x + share * (columns[column + k] - x), y + share * (rows[row + l] - y));
      }
    }
  }
  return segments;
}
