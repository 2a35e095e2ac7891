import { Inject } from '@nestjs/common';
import { Cached, WithLock } from 'nestjs-hybrid-cache';

export class UsersService {
  runs = 0;

  @Cached()
  async findAll() {
    this.runs++;
    return ['ann'];
  }

  @WithLock({ onBusy: 'skip' })
  async rebuild(work) {
    return work();
  }
}

/** Minified, its source is that of the other repository: only what it injects differs. */
export class UsersRepository {
  constructor(@Inject('users') private readonly rows) {}

  @Cached()
  async findAll() {
    return this.rows;
  }
}
