// Triangles to pixels. This needs no WebGL, which remote desktops often lack, and it leaves a map
// from pixels back to triangles, for streamlines and for reading values under the pointer.

const NONE = -1;
const OUTLINE = 0xff33271d; // little-endian RGBA
// Triangles overlap by this much of their size, so that rounding leaves no cracks.
const OVERLAP = 1e-3;

class Raster {
  constructor(width, height) {
    Object.assign(this, { width, height, image: new ImageData(width, height) });
    this.pixels = new Uint32Array(this.image.data.buffer);
    this.owners = new Int32Array(width * height);
    this.depths = new Float32Array(width * height);
  }

  /**
   * Colour the triangles. `screen` has x, y and the distance towards the viewer of each point, in
   * pixels, and `levels` its place in `colours`. A `solid` is lit, and its near walls are left out.
   * Unless it is `outlined`, only its `walls` are marked.
   */
  draw({ triangles, tags, walls }, screen, levels, colours, { solid, outlined }) {
    Object.assign(this, { triangles, screen });
    const { width, height, pixels, owners, depths } = this;
    const palette = Uint8Array.from(colours.flat());
    pixels.fill(0);
    owners.fill(NONE);
    depths.fill(-Infinity);
    for (let triangle = 0; triangle < tags.length; triangle++) {
      const a = triangles[3 * triangle],
        b = triangles[3 * triangle + 1],
        c = triangles[3 * triangle + 2];
      const x = screen[3 * a],
        y = screen[3 * a + 1],
        z = screen[3 * a + 2];
      const bx = screen[3 * b] - x,
        by = screen[3 * b + 1] - y,
        bz = screen[3 * b + 2] - z;
      const cx = screen[3 * c] - x,
        cy = screen[3 * c + 1] - y,
        cz = screen[3 * c + 2] - z;
      const area = bx * cy - by * cx;
      if (area === 0 || (solid && area > 0)) continue;
      const facing = solid ? -area / Math.hypot(by * cz - bz * cy, bz * cx - bx * cz, area) : 1;
      const light = 0.62 + 0.38 * facing;
      const level = levels[a],
        bLevel = levels[b] - level,
        cLevel = levels[c] - level;
      const left = Math.max(Math.floor(x + Math.min(0, bx, cx)), 0);
      const right = Math.min(x + Math.max(0, bx, cx) + 0.5, width - 1);
      const top = Math.max(Math.floor(y + Math.min(0, by, cy)), 0);
      const bottom = Math.min(y + Math.max(0, by, cy) + 0.5, height - 1);
      for (let row = top; row <= bottom; row++) {
        for (let column = left; column <= right; column++) {
          const s = ((column - x) * cy - (row - y) * cx) / area;
          const t = ((row - y) * bx - (column - x) * by) / area;
          if (s < -OVERLAP || t < -OVERLAP || s + t > 1 + OVERLAP) continue;
          const pixel = row * width + column,
            depth = z + s * bz + t * cz;
          if (depth < depths[pixel]) continue;
          const red = 3 * (clamp(level + s * bLevel + t * cLevel, 0, 255) | 0);
          depths[pixel] = depth;
          owners[pixel] = triangle;
          pixels[pixel] =
            0xff000000 |
            ((light * palette[red + 2]) << 16) |
            ((light * palette[red + 1]) << 8) |
            (light * palette[red]);
        }
      }
    }
    if (outlined) this.outline(tags);
    for (let end = 0; end < walls.length; end += 2) this.wall(walls[end], walls[end + 1]);
  }

  /** Draw a thin wall between two points. Its pixels are not fluid, so streamlines end there. */
  wall(from, to) {
    const { width, height, pixels, owners, screen } = this;
    const [x, y] = [screen[3 * from], screen[3 * from + 1]];
    const [dx, dy] = [screen[3 * to] - x, screen[3 * to + 1] - y];
    const isOff = (start, step, size) =>
      Math.max(start, start + step) < 0 || Math.min(start, start + step) > size;
    if (isOff(x, dx, width) || isOff(y, dy, height)) return;
    const steps = Math.ceil(Math.hypot(dx, dy)) || 1;
    for (let step = 0; step <= steps; step++) {
      const column = Math.round(x + (dx * step) / steps),
        row = Math.round(y + (dy * step) / steps);
      for (let i = Math.max(row - 1, 0); i <= Math.min(row + 1, height - 1); i++) {
        for (let j = Math.max(column - 1, 0); j <= Math.min(column + 1, width - 1); j++) {
          pixels[i * width + j] = OUTLINE;
          owners[i * width + j] = NONE;
        }
      }
    }
  }

  /** Darken the pixels where the fluid ends, or one boundary meets another. */
  outline(tags) {
    const { width, pixels, owners } = this;
    const differ = (a, b) => a !== b && (a === NONE || b === NONE || tags[a] !== tags[b]);
    for (let row = 0; row < pixels.length - width; row += width) {
      for (let pixel = row; pixel < row + width - 1; pixel++) {
        if (differ(owners[pixel], owners[pixel + 1])) pixels[pixel] = pixels[pixel + 1] = OUTLINE;
        if (differ(owners[pixel], owners[pixel + width]))
          pixels[pixel] = pixels[pixel + width] = OUTLINE;
      }
    }
  }

  /** The triangle that is seen at a place on the screen. */
  owner(x, y) {
    const column = Math.round(x),
      row = Math.round(y);
    const inside = column >= 0 && column < this.width && row >= 0 && row < this.height;
    return inside ? this.owners[row * this.width + column] : NONE;
  }

  /** How bright a place on the screen looks, from 0 to 1. */
  brightness(x, y) {
    const { data } = this.image;
    const red = 4 * (Math.round(y) * this.width + Math.round(x));
    return (0.3 * data[red] + 0.59 * data[red + 1] + 0.11 * data[red + 2]) / 255;
  }

  /** The `count` components of a field at a place on the screen, or null outside the fluid. */
  sample(field, count, x, y) {
    const triangle = this.owner(x, y);
    if (triangle === NONE) return null;
    const { triangles, screen } = this;
    const a = triangles[3 * triangle],
      b = triangles[3 * triangle + 1],
      c = triangles[3 * triangle + 2];
    const px = Math.round(x) - screen[3 * a],
      py = Math.round(y) - screen[3 * a + 1];
    const bx = screen[3 * b] - screen[3 * a],
      by = screen[3 * b + 1] - screen[3 * a + 1];
    const cx = screen[3 * c] - screen[3 * a],
      cy = screen[3 * c + 1] - screen[3 * a + 1];
    const area = bx * cy - by * cx,
      s = (px * cy - py * cx) / area,
      t = (py * bx - px * by) / area;
    const values = [];
    for (let i = 0; i < count; i++) {
      values.push(
        (1 - s - t) * field[count * a + i] + s * field[count * b + i] + t * field[count * c + i],
      );
    }
    return values;
  }
}
