import type { NodeContext } from '../node/context.js';
import { parseModes, toMode, withMode } from '../node/modes.js';
import type { ChosenModes, Mode, ModeChange, Modes } from '../node/modes.js';
import { ConfigurationError } from '../support/errors.js';
import type { Fleet, RollCall } from './fleet.js';

const MODES = 'modes';
/** The text that holds them must stay small. */
const MAX_EXCEPTIONS = 500;

/** Sets the modes of a cache and of its limits, and keeps them in the store if there is one. */
export class ModeSwitch {
  /** What was last read or set. */
  private text: string | undefined;
  private reading: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly node: NodeContext,
    /** `none` for a single process, and `unreachable` for other nodes with no store that keeps texts. */
    private readonly fleet: Fleet | 'none' | 'unreachable',
  ) {}

  /** Takes the modes from the store. If it has lost them, this node puts its own back. */
  catchUp(): Promise<void> {
    return this.update((text) => text);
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
    const callRoll = async (): Promise<RollCall> =>
      fleet === 'none' ? { reports: [], silent: 0 } : fleet.callRoll();
    // The command has no module, so only the nodes can say which mode theirs have.
    const inForce = ({ reports: [report] }: RollCall): Mode => (report ?? node).modes[part].mode;
    const whole = name !== undefined && mode === 'on' ? inForce(await callRoll()) : mode;
    await this.update((text) => {
      const chosen: ChosenModes = text === undefined ? {} : parseModes(text);
      const setting = withMode(chosen[part], whole, mode, name);
      if (Object.keys(setting.except!).length <= MAX_EXCEPTIONS)
        return JSON.stringify({ ...chosen, [part]: setting });
      throw new ConfigurationError(
        `More than ${MAX_EXCEPTIONS} names would have a mode of their own. Set the mode of the whole instead.`,
      );
    });
    const { except } = node.modes[part];
    const after = await callRoll();
    const { reports, silent } = after;
    const setting = { mode: name === undefined ? mode : inForce(after), except };
    const methods = [
      ...node.labels.all().map(({ name: label, isExempt }) => ({ label, exempt: isExempt })),
      ...reports.flatMap((report) => report.methods),
    ];
    const isReached = (label: string): boolean => Object.hasOwn(setting.except, label);
    const hasExempt = part === 'cache' && setting.mode !== 'on';
    const exempt = methods.filter((one) => hasExempt && one.exempt && !isReached(one.label));
    return {
      ...setting,
      synced: silent === 0,
      exempt: [...new Set(exempt.map(({ label }) => label))].sort(),
    };
  }

  /** One at a time, so that an older reading cannot undo a newer change. */
  private update(change: (text: string | undefined) => string | undefined): Promise<void> {
    const run = async (): Promise<void> => {
      const text =
        typeof this.fleet === 'string' ? change(this.text) : await this.swap(this.fleet, change);
      if (text !== this.text) this.node.follow(parseModes((this.text = text)!));
    };
    return (this.reading = this.reading.then(run, run));
  }

  private async swap(
    fleet: Fleet,
    change: (text: string | undefined) => string | undefined,
  ): Promise<string | undefined> {
    for (;;) {
      const stored = await fleet.call((texts, call) => texts.read(MODES, call));
      const text = change(stored ?? this.text);
      if (text === stored) return text;
      if (await fleet.call((texts, call) => texts.write(MODES, text!, Infinity, stored, call)))
        return text;
    }
  }
}
