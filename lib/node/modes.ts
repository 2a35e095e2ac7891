import { toChoice } from '../support/checks.js';

/** docs/operations.md explains them. */
const MODES = ['on', 'shadow', 'off'] as const;

export type Mode = (typeof MODES)[number];

/** The mode of a whole cache or of all its limits, and the labels or rules that have their own. */
export interface ModeSetting {
  readonly mode: Mode;
  readonly except: Readonly<Record<string, Mode>>;
}

/** The modes of one cache and of its rate limits. */
export interface Modes {
  readonly cache: ModeSetting;
  readonly limits: ModeSetting;
}

/** What `setMode` has done. */
export interface ModeChange extends ModeSetting {
  /** False if a node has not confirmed it within 3 s. Such a node follows when it reaches the store. */
  readonly synced: boolean;
  /** The labels that the mode does not reach, since their calls have `verify: false`. */
  readonly exempt: readonly string[];
  /** False for a label or a rule's name that no live node has met. The mode is set all the same. */
  readonly known: boolean;
}

/** The modes that have been set. Where `mode` is missing, each node has its module's. */
export interface ChosenModes {
  /** It rises with each change, so that older modes cannot replace newer ones. */
  readonly revision?: number;
  readonly cache?: Partial<ModeSetting>;
  readonly limits?: Partial<ModeSetting>;
}

export const toMode = (value: unknown, name = 'mode'): Mode => toChoice(value, name, MODES);

/** The mode that a label or a rule has of its own, if any. */
export function ownMode({ except }: ModeSetting, name: string | undefined): Mode | undefined {
  return name !== undefined && Object.hasOwn(except, name) ? except[name] : undefined;
}

export function modesOf({ cache, limits }: ChosenModes, ofModule: Mode): Modes {
  return {
    cache: { mode: cache?.mode ?? ofModule, except: cache?.except ?? {} },
    limits: { mode: limits?.mode ?? 'on', except: limits?.except ?? {} },
  };
}

/**
 * The setting after one `setMode`. A mode for the whole ends the exceptions that are on, so that nothing is served
 * under `'off'`. It keeps the others, so that `'on'` does not bring back what was switched off by name.
 */
export function withMode(
  before: Partial<ModeSetting> | undefined,
  inForce: Mode,
  mode: Mode,
  name: string | undefined,
): Partial<ModeSetting> {
  const others = Object.entries(before?.except ?? {}).filter(([other]) => other !== name);
  if (name === undefined)
    return { mode, except: Object.fromEntries(others.filter(([, own]) => own !== 'on')) };
  if (mode !== 'on' || inForce !== 'on') others.push([name, mode]);
  return { ...before, except: Object.fromEntries(others) };
}

/** Reads what another node has stored. It leaves out what it does not know. */
export function parseModes(text = '{}'): ChosenModes {
  const isMode = (value: unknown): value is Mode => MODES.includes(value as Mode);
  const parse = (given: unknown): Partial<ModeSetting> => {
    const { mode, except } = Object(given) as Record<string, unknown>;
    const pairs = Object.entries(Object(except) as ModeSetting['except']);
    return {
      mode: isMode(mode) ? mode : undefined,
      except: Object.fromEntries(pairs.filter(([, own]) => isMode(own))),
    };
  };
  try {
    const { revision, cache, limits } = JSON.parse(text) as Record<string, unknown>;
    return { revision: Number(revision) || 0, cache: parse(cache), limits: parse(limits) };
  } catch {
    return {};
  }
}

export const isAllOn = (modes: Modes): boolean =>
  [modes.cache, modes.limits].every((setting) => describeSetting(setting) === 'on');

/** As in `on, but "A.b" is off`. */
export function describeSetting({ mode, except }: ModeSetting): string {
  const own = Object.entries(except).map(([name, one]) => `${JSON.stringify(name)} is ${one}`);
  return own.length > 0 ? `${mode}, but ${own.join(', ')}` : mode;
}
