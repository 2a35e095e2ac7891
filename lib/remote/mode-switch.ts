import type { NodeContext } from '../node/context.js';
import { ownMode, parseModes, toMode, withMode } from '../node/modes.js';
import type { ChosenModes, Mode, ModeChange, Modes } from '../node/modes.js';
import { ANY_TEXT, type StoreCall, type TextStore } from '../protocol/ports.js';
import { ConfigurationError } from '../support/errors.js';
import type { Fleet, RollCall } from './fleet.js';

const MODES = 'modes';
/** The text that holds them must stay small. */
const MAX_EXCEPTIONS = 500;
/** The most tries to store the modes. The last replaces whatever is there, since a damaged text may never compare as equal. */
const MAX_TRIES = 50;

type Change = (latest: ChosenModes) => ChosenModes;

/** Sets the modes of a cache and of its limits, and keeps them in the store if there is one. */
export class ModeSwitch {
  /** What was last read or set. */
  private chosen: ChosenModes = {};
  private updating: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly node: NodeContext,
    /** `none` for a single process, and `unreachable` for other nodes with no store that keeps texts. */
    private readonly fleet: Fleet | 'none' | 'unreachable',
  ) {}

  /** Takes the modes from the store. If that has lost them or has older ones, this node puts its own back, and tells the others. */
  async catchUp(): Promise<void> {
    if (await this.update((latest) => latest)) await (this.fleet as Fleet).alert();
  }

  /** `name` is a label's or a rule's. Throws `StoreUnavailableError` if the store does not answer. */
  async set(part: keyof Modes, given: Mode, name: string | undefined): Promise<ModeChange> {
    const { node, fleet } = this;
    const mode = toMode(given);
    if (fleet === 'unreachable') {
      throw new ConfigurationError(
        "setMode() cannot reach the other nodes, since this cache has no store that can keep a mode. Use Redis or another built-in store, or deploy the module's `mode`.",
      );
    }
    const callRoll = async (until?: 'any'): Promise<RollCall> =>
      fleet === 'none' ? { reports: [], silent: 0 } : fleet.callRoll(until);
    // The command has no module, so only the nodes can say which mode theirs have.
    const inForce = ({ reports: [report] }: RollCall): Mode => (report ?? node).modes[part].mode;
    const whole = name !== undefined && mode === 'on' ? inForce(await callRoll('any')) : mode;
    await this.update((latest) => {
      const setting = withMode(latest[part], whole, mode, name);
      const revision = Math.max((latest.revision ?? 0) + 1, Math.round(node.clock.wallTime()));
      if (Object.keys(setting.except!).length <= MAX_EXCEPTIONS)
        return { ...latest, revision, [part]: setting };
      throw new ConfigurationError(
        `More than ${MAX_EXCEPTIONS} names would have a mode of their own. Set the mode of the whole instead.`,
      );
    });
    const { except } = node.modes[part];
    const after = await callRoll();
    const setting = { mode: name === undefined ? mode : inForce(after), except };
    const all = [
      { methods: node.labels.all().map((one) => one.stats()), rules: [...node.ruleNames] },
      ...after.reports,
    ];
    const methods = part === 'cache' ? all.flatMap((one) => one.methods) : [];
    const names =
      part === 'cache' ? methods.map(({ label }) => label) : all.flatMap(({ rules }) => rules);
    const exempt = methods.filter(
      (one) => one.exempt && setting.mode !== 'on' && !ownMode(setting, one.label),
    );
    return {
      ...setting,
      synced: after.silent === 0,
      exempt: [...new Set(exempt.map(({ label }) => label))].sort(),
      known: name === undefined || names.includes(name),
    };
  }

  /** Says whether it wrote to the store. One runs at a time, so that an older reading cannot undo a newer change. */
  private update(change: Change): Promise<boolean> {
    const run = async (): Promise<boolean> => {
      const [chosen, hasWritten] =
        typeof this.fleet === 'string'
          ? [change(this.chosen), false]
          : await this.swap(this.fleet, change);
      this.node.follow((this.chosen = chosen));
      return hasWritten;
    };
    return (this.updating = this.updating.then(run, run));
  }

  private async swap(fleet: Fleet, change: Change): Promise<[ChosenModes, hasWritten: boolean]> {
    for (let tries = 1; ; tries++) {
      const text = await fleet.call((texts, call) => texts.read(MODES, call));
      const stored = parseModes(text);
      const chosen = change(
        (this.chosen.revision ?? 0) > (stored.revision ?? 0) ? this.chosen : stored,
      );
      if (chosen === stored) return [chosen, false];
      const expected = tries < MAX_TRIES ? text : ANY_TEXT;
      const write = (texts: TextStore, call: StoreCall): Promise<boolean> =>
        texts.write(MODES, JSON.stringify(chosen), Infinity, expected, call);
      if (await fleet.call(write)) return [chosen, true];
    }
  }
}
