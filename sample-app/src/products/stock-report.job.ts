import { Injectable, Logger } from '@nestjs/common';
import { Cron, CronExpression } from '@nestjs/schedule';
import { WithLock } from 'nestjs-hybrid-cache';
import { Database } from '../database.js';

@Injectable()
export class StockReportJob {
  private readonly logger = new Logger(StockReportJob.name);

  constructor(private readonly database: Database) {}

  // Every replica ticks, and one runs. `minHold` keeps out a replica whose tick comes late.
  @Cron(process.env.REPORT_SCHEDULE || CronExpression.EVERY_MINUTE)
  @WithLock({ onBusy: 'skip', minHold: '30s' })
  async report(): Promise<void> {
    await this.database.query(
      "INSERT INTO stock_reports SELECT datetime('now'), sum(stock) FROM goods",
    );
    this.logger.log('This replica wrote the stock report.');
  }
}
