import { randomBytes, scrypt, timingSafeEqual } from 'node:crypto';
import { promisify } from 'node:util';
import { Injectable, type OnModuleInit } from '@nestjs/common';
import { Database } from '../database.js';

const hash = (password: string, salt: string): Promise<Buffer> =>
  promisify(scrypt)(password, salt, 32) as Promise<Buffer>;

@Injectable()
export class AccountsService implements OnModuleInit {
  constructor(private readonly database: Database) {}

  /** Two accounts to try, each with its name as its password. */
  async onModuleInit(): Promise<void> {
    for (const name of ['demo', 'guest']) {
      const salt = randomBytes(16).toString('hex');
      const passwordHash = (await hash(name, salt)).toString('hex');
      await this.database.query(
        'INSERT OR IGNORE INTO users VALUES (?, ?, ?)',
        name,
        salt,
        passwordHash,
      );
    }
  }

  async checkPassword(name: string, password: string): Promise<boolean> {
    const [user] = await this.database.query<{ salt: string; password_hash: string }>(
      'SELECT * FROM users WHERE name = ?',
      name,
    );
    return (
      user !== undefined &&
      timingSafeEqual(await hash(password, user.salt), Buffer.from(user.password_hash, 'hex'))
    );
  }

  async startSession(user: string): Promise<string> {
    const token = randomBytes(24).toString('base64url');
    await this.database.query('INSERT INTO sessions VALUES (?, ?)', token, user);
    return token;
  }

  async userOf(token: string): Promise<string | undefined> {
    const [session] = await this.database.query<{ user: string }>(
      'SELECT user FROM sessions WHERE token = ?',
      token,
    );
    return session?.user;
  }

  async countSessions(user: string): Promise<number> {
    const [{ count }] = await this.database.query<{ count: number }>(
      'SELECT count(*) AS count FROM sessions WHERE user = ?',
      user,
    );
    return count;
  }
}
