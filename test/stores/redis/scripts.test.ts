import { describe, expect, it } from 'vitest';
import { inlineConstants, usedBy } from '../../../lib/stores/redis/lua/link.js';
import { scriptFor, scripts } from '../../../lib/stores/redis/lua/script.js';

const LIBRARY = `
if not ARGV[1] then return end
local floor, unused = 0, 1
local spare

-- spare is named only in this comment.
local function inner(n)
  local half = n / 2

  return math.spare(half) .. 'spare' .. floor
end

local function other()
  return spare
end

local outer
function outer(n)
  return inner(n)
end
`;

const declaredIn = (source) =>
  [...source.matchAll(/^(?:local function|function|local) ([\w, ]+)/gm)].flatMap(([, names]) =>
    names.trim().split(', '),
  );

describe("an operation's own script", () => {
  it('has what its program uses, directly or not, and no more', () => {
    const linked = usedBy('return outer(1)', LIBRARY);
    expect(declaredIn(linked)).toEqual(['floor', 'unused', 'inner', 'outer', 'outer']);
    expect(linked).toContain('if not ARGV[1]');
    expect(linked).toContain("\n\n  return math.spare(half) .. 'spare' .. floor\nend\n");
  });

  it('has numbers in place of constants, but not in strings and fields', () => {
    expect(inlineConstants("local A, B = 1, 22\nreturn A + B, 'A', t.A, AB").trim()).toBe(
      "return 1 + 22, 'A', t.A, AB",
    );
  });

  // Redis would only refuse a missing function on the rare path that calls it.
  it('defines each function of the general script that it calls', () => {
    const { source: general } = scripts().get('any');
    const definedIn = (source) => [...source.matchAll(/function (\w+)\(/g)].map(([, name]) => name);
    for (const [operation, { source }] of scripts()) {
      const called = definedIn(general).filter((name) =>
        new RegExp(`(?<![\\w.])${name}\\(|[(=] ?${name}\\b`).test(source),
      );
      expect(definedIn(source), operation).toEqual(expect.arrayContaining(called));
    }
  });

  it('runs a batch of that operation alone', () => {
    const of = (...operations) => scriptFor(operations.map((operation) => ({ operation })));
    const general = scripts().get('any');
    expect(of('limit', 'limit')).toBe(scripts().get('limit'));
    expect(of('limit').source).not.toContain('do_fill');
    expect([of('limit', 'fill', 'limit'), of('touch')]).toEqual([general, general]);
  });
});
