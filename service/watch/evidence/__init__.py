"""What exports prove about the incidents that are held. Nothing here touches a file, a store or a clock."""
