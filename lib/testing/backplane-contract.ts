import assert from 'node:assert/strict';
import type { Backplane, BackplaneConnection } from '../protocol/backplane.js';
import { randomId } from '../support/ids.js';
import { eventually, type TestRunner } from './harness.js';

type Subscribe = (namespace: string) => Promise<BackplaneConnection & { heard: string[] }>;

/** Registers the tests that every backplane must pass. */
export function describeBackplaneContract(
  name: string,
  create: () => Backplane | Promise<Backplane>,
  runner: TestRunner,
): void {
  const test = (title: string, body: (subscribe: Subscribe) => Promise<void>): unknown =>
    runner.it(title, async () => {
      const backplane = await create();
      const run = randomId();
      const open: BackplaneConnection[] = [];
      try {
        await body(async (namespace) => {
          const heard: string[] = [];
          const connection = backplane.open({
            namespace: run + namespace,
            onMessage: (message) => heard.push(message),
            onGap() {},
          });
          open.push(connection);
          await eventually(() => connection.echo());
          return Object.assign(connection, { heard });
        });
      } finally {
        for (const connection of open) await connection.close();
      }
    });

  runner.describe(`${name} keeps the backplane contract`, () => {
    test('delivers what was published, unchanged and in order, before an echo returns', async (subscribe) => {
      const [a, b, c] = [await subscribe('x'), await subscribe('x'), await subscribe('x')];
      const messages = ['one', 'zwei \u{1f600} "\\\r\n', 'x'.repeat(100_000)];
      for (const message of messages) await a.publish(message);
      await Promise.all([b.echo(), c.echo()]);
      assert.deepEqual([b.heard, c.heard], [messages, messages]);
    });

    test('keeps namespaces apart, whatever characters they have', async (subscribe) => {
      const [a, b, c] = [await subscribe('a.b c'), await subscribe('a.*'), await subscribe('*>')];
      await a.publish('for a');
      await Promise.all([b.echo(), c.echo()]);
      assert.deepEqual([b.heard, c.heard], [[], []]);
    });
  });
}
